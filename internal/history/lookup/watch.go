package lookup

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A Watch follows new attempts. Each Watch has its own stream reader, so a slow one does not delay others. It is not
// safe for concurrent use.
type Watch struct {
	lookup      *Reader
	reader      *eventlog.Reader[*storedpb.Records]
	tenant      id.UID
	endpointIDs []string
	readUntil   time.Time // When the last message that was read was stored, or when the watch began.
	applied     uint64    // The history is known to have applied ATTEMPTS up to here, and the related events.
}

// Watch starts following the tenant's attempts from now on. If endpointIDs is not empty, it follows only those
// endpoints.
func (r *Reader) Watch(ctx context.Context, tenant id.UID, endpointIDs []string) (*Watch, error) {
	info, err := r.log.Info(ctx)
	if err != nil {
		return nil, fmt.Errorf("read stream positions: %w", err)
	}
	return &Watch{
		lookup: r, reader: r.log.ReadRecords(scope(tenant), info.Last.Attempts),
		tenant: tenant, endpointIDs: endpointIDs, readUntil: info.Time,
	}, nil
}

// Close ends the watch.
func (w *Watch) Close() { w.reader.Close() }

// Next waits for the next ATTEMPTS message. For each matching attempt in it, it returns the delivery as it was right
// after that attempt. The result may be empty.
func (w *Watch) Next(ctx context.Context) ([]*pb.Delivery, error) {
	msg, err := w.reader.Next(ctx)
	if errors.Is(err, broker.ErrReplaced) {
		return nil, w.reopen(ctx)
	}
	if err != nil {
		return nil, err
	}
	w.readUntil = msg.Time
	records := slices.DeleteFunc(msg.Value.GetRecords(), func(r *storedpb.Record) bool {
		return r.GetAttempt() == nil ||
			len(w.endpointIDs) > 0 && !slices.Contains(w.endpointIDs, r.GetAttempt().GetEndpointId())
	})
	if len(records) == 0 || msg.Value.GetReplaces() != 0 { // A copy in which a response was erased has nothing new.
		return nil, nil
	}
	for w.applied < msg.Seq {
		position, err := w.lookup.catchUp(ctx)
		if err == nil {
			w.applied = max(position.Attempts, msg.Seq)
		} else if !errors.Is(err, ErrBehind) {
			return nil, err
		}
	}
	shown, err := w.lookup.asOfAttempts(ctx, msg.Tenant, records)
	return shown, storeError(ctx, err)
}

// reopen continues the watch in an ATTEMPTS stream that has been recreated or restored. It waits for the broker.
func (w *Watch) reopen(ctx context.Context) error {
	for {
		reader, err := w.lookup.log.ReadRecordsSince(ctx, scope(w.tenant), w.readUntil)
		if err == nil {
			w.reader.Close()
			w.reader, w.applied = reader, 0
			return nil
		}
		if !broker.Sleep(ctx, 250*time.Millisecond) {
			return ctx.Err()
		}
	}
}

func (r *Reader) asOfAttempts(ctx context.Context, tenant id.UID, records []*storedpb.Record) ([]*pb.Delivery, error) {
	ids := make([]id.ID, len(records))
	for i, record := range records {
		ids[i] = id.FromBytes(record.GetDelivery())
	}
	rows, err := r.history.Deliveries(ctx, tenant, ids)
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
			all, err := r.history.Attempts(ctx, &row, 0, math.MaxInt)
			if err != nil {
				return nil, err
			}
			index := slices.IndexFunc(all, func(a history.Attempt) bool { return a.Time == record.GetTime() })
			number = max(index+1, 1)
		}
		d := r.summary(row.AsOfAttempt(record, history.Summarise(record, 0, 0), number))
		addDetails(d.GetLastAttempt(), record.GetAttempt(), true)
		shown = append(shown, d)
	}
	return shown, nil
}
