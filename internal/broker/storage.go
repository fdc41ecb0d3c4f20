package broker

import "context"

// defaultStorageLimit is the limit for events when neither a flag nor the server says how much room there is.
const defaultStorageLimit = 10 << 30

// Storage describes how full the broker is.
type Storage struct {
	// Used is the number of bytes that events, payloads and attempt records take.
	Used int64
	// Free is how many more bytes of events may be accepted. Space beyond that is reserved for their attempt records
	// and retries.
	Free int64
	// Ratio reaches 1 when no more events are accepted.
	Ratio float64
}

// Storage measures the streams. Events and payloads may take Config.MaxStorage, or by default half of the server's
// capacity. Events are also refused once all streams together take four fifths of that capacity.
func (b *Broker) Storage(ctx context.Context) (Storage, error) {
	var sizes [3]int64
	for i, s := range []*Stream{b.Events, b.Payloads, b.Attempts} {
		info, err := s.Info(ctx)
		if err != nil {
			return Storage{}, ClassifyError(err)
		}
		sizes[i] = int64(info.State.Bytes)
	}
	account, err := b.js.AccountInfo(ctx)
	if err != nil {
		return Storage{}, ClassifyError(err)
	}
	capacity, total := account.Limits.MaxStore, int64(account.Store)
	if b.config.Embedded != nil {
		capacity = b.config.Embedded.Capacity()
	}
	limit := b.config.MaxStorage
	if limit == 0 && capacity > 0 {
		limit = capacity / 2 / int64(max(b.config.Replicas, 1))
	} else if limit == 0 {
		limit = defaultStorageLimit
	}
	events := sizes[0] + sizes[1]
	storage := Storage{Used: events + sizes[2], Free: limit - events, Ratio: float64(events) / float64(limit)}
	if maxTotal := capacity / 5 * 4; maxTotal > 0 {
		storage.Free = min(storage.Free, maxTotal-total)
		storage.Ratio = max(storage.Ratio, float64(total)/float64(maxTotal))
	}
	return storage, nil
}
