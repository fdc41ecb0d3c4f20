package broker

import (
	"context"
	"math"
)

const (
	// defaultStorageLimit is the limit for events when neither a flag nor the server says how much room there is.
	defaultStorageLimit = 10 << 30
	// maxControlReserve is the most room that is kept for changes to the registry.
	maxControlReserve = 64 << 20
	// excerptRatio is how full the storage may be before attempts are recorded without their response excerpts.
	excerptRatio = 0.7
)

// Storage describes how full the broker is. All sizes are in bytes, for one replica.
type Storage struct {
	// Used is the size of events, payloads and attempt records.
	Used int64
	// Limit is the limit that is closest to being reached.
	Limit int64
	// Free is what is left of Limit for new events. Space beyond that is kept for their attempt records and retries.
	Free int64
	// Ratio reaches 1 when Free reaches 0.
	Ratio float64
	// Exhausted means that only the room for changes to the registry is left, so nothing else may be written.
	Exhausted bool
}

// storageFacts holds the measurements from which a Storage is derived.
type storageFacts struct {
	events   int64 // Events and payloads.
	attempts int64
	streams  int64 // All streams.
	history  int64 // The history, if it is in a local file.
	// maxStorage is Config.MaxStorage.
	maxStorage int64
	// capacities are the known limits of the server and the account.
	capacities []capacity
	diskFailed bool
}

// capacity is a limit that Ringback does not set. used counts towards size. room is what can really still be written.
type capacity struct{ size, used, room int64 }

// Storage measures all streams, and compares them with their limits.
func (b *Broker) Storage(ctx context.Context) (Storage, error) {
	facts := storageFacts{maxStorage: b.config.MaxStorage}
	for field := range b.layout() {
		info, err := (*field).Info(ctx)
		if err != nil {
			return Storage{}, ClassifyError(err)
		}
		size := int64(info.State.Bytes)
		facts.streams += size
		switch *field {
		case b.Events, b.Payloads:
			facts.events += size
		case b.Attempts:
			facts.attempts += size
		}
	}
	account, err := b.js.AccountInfo(ctx)
	if err != nil {
		return Storage{}, ClassifyError(err)
	}
	if size, used := accountStorage(account, b.Events.CachedInfo().Config.Replicas); size > 0 {
		facts.capacities = append(facts.capacities, capacity{size, used, size - used})
	}
	if disk, known := b.quorumDisk(); known {
		facts.capacities = append(facts.capacities, capacity{disk.Capacity, facts.streams, disk.Room})
		facts.diskFailed = disk.Problem() != ""
	}
	if historySize := b.historySize.Load(); historySize != nil {
		facts.history = (*historySize)(ctx)
	}
	return facts.storage(), nil
}

// CountHistory makes the history count towards Config.MaxStorage. size returns its size in bytes.
func (b *Broker) CountHistory(size func(context.Context) int64) { b.historySize.Store(&size) }

// storage applies the limits. Everything together may take maxStorage, and four fifths of each capacity. Without
// maxStorage, events and payloads may take half of each capacity.
func (f storageFacts) storage() Storage {
	s := Storage{Used: f.events + f.attempts, Free: math.MaxInt64, Exhausted: f.diskFailed}
	apply := func(used, limit int64) {
		limit = max(limit, 1)
		if limit-used < s.Free {
			s.Limit, s.Free = limit, limit-used
		}
		s.Ratio = max(s.Ratio, float64(used)/float64(limit))
	}
	if f.maxStorage > 0 {
		apply(f.streams+f.history, f.maxStorage)
	} else if len(f.capacities) == 0 {
		apply(f.events, defaultStorageLimit)
	}
	for _, c := range f.capacities {
		apply(c.used, c.size/5*4)
		if f.maxStorage == 0 {
			apply(f.events, c.size/2)
		}
		s.Exhausted = s.Exhausted || c.room < min(c.size/12, maxControlReserve)
	}
	if s.Exhausted {
		s.Free, s.Ratio = min(s.Free, 0), 1
	}
	s.Ratio = min(s.Ratio, 1)
	return s
}

// excerptBudget returns how many more bytes of response excerpts may be stored.
func (s Storage) excerptBudget() int64 {
	return max(0, min(s.Free, int64((excerptRatio-s.Ratio)*float64(s.Limit))))
}
