package lookup

import (
	"context"
	"errors"
	"math"
	"slices"

	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A Watch follows attempts with a reader of its own, so one that is slow holds up nobody. It is for one goroutine.
type Watch struct {
	archive     *Reader
	reader      *eventlog.Reader[*storedpb.Records]
	endpointIDs []string
	folded      uint64 // The history is known to have ATTEMPTS this far, with their events.
}

// Watch follows the tenant's attempts from now on: all, or those on some endpoints.
func (a *Reader) Watch(ctx context.Context, tenant id.UID, endpointIDs []string) (*Watch, error) {
	extent, err := a.log.Info(ctx)
	if err != nil {
		return nil, err
	}
	return &Watch{archive: a, reader: a.log.ReadRecords(scope(tenant), extent.Last.Attempts), endpointIDs: endpointIDs}, nil
}

// Close ends the watch.
func (w *Watch) Close() { w.reader.Close() }

// Next waits for the next message. It gives a delivery for each attempt there that is wanted, as that attempt left it.
func (w *Watch) Next(ctx context.Context) ([]*pb.Delivery, error) {
	msg, err := w.reader.Next(ctx)
	if err != nil {
		return nil, err
	}
	records := slices.DeleteFunc(msg.Value.GetRecords(), func(r *storedpb.Record) bool {
		return r.GetAttempt() == nil || len(w.endpointIDs) > 0 && !slices.Contains(w.endpointIDs, r.GetAttempt().GetEndpointId())
	})
	if len(records) == 0 {
		return nil, nil
	}
	for w.folded < msg.Seq {
		position, err := w.archive.catchUp(ctx)
		if err == nil {
			w.folded = max(position.Attempts, msg.Seq)
		} else if !errors.Is(err, ErrBehind) {
			return nil, err
		}
	}
	shown, err := w.archive.asLeftBy(ctx, msg.Tenant, records)
	return shown, away(ctx, err)
}

func (a *Reader) asLeftBy(ctx context.Context, tenant id.UID, records []*storedpb.Record) ([]*pb.Delivery, error) {
	ids := make([]id.ID, len(records))
	for i, record := range records {
		ids[i] = id.FromBytes(record.GetDelivery())
	}
	rows, err := a.history.Deliveries(ctx, tenant, ids)
	if err != nil {
		return nil, err
	}
	var shown []*pb.Delivery
	for i, record := range records {
		row, ok := rows[ids[i]]
		if !ok || row.Attempts == 0 {
			continue
		}
		number := row.Attempts
		if record.GetTime() != row.Last.Time {
			all, err := a.history.Attempts(ctx, &row, 0, math.MaxInt)
			if err != nil {
				return nil, err
			}
			number = max(slices.IndexFunc(all, func(attempt history.Attempt) bool { return attempt.Time == record.GetTime() })+1, 1)
		}
		d := a.summary(row.AsOfAttempt(record, history.Summarise(record, 0, 0), number))
		complete(d.GetLastAttempt(), record.GetAttempt(), true)
		shown = append(shown, d)
	}
	return shown, nil
}
