// Package history is the index over the streams: which deliveries there are, how far each has come, and where its
// event and attempts are stored. A Writer folds the streams into it, and it can be thrown away and folded again.
//
// All of it is one ordered map, laid out in keys.go and kept by package packed, so SQLite and Redis differ only in how
// they hold blocks. A tenant's entries are all in one part of the store.
package history

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

// Format numbers the layout of keys and values. A store of another format is not read, but built anew.
const Format = 1

// AllTenants stands for every tenant, where a read takes one.
const AllTenants id.UID = 0

// ErrNotFound says that the history does not have it, or not for this tenant.
var ErrNotFound = errors.New("not in the history")

// A History reads a store. It is safe for concurrent use.
type History struct {
	store     packed.Store
	retention time.Duration
}

// New is the history in store. It shows nothing that is older than retention.
func New(store packed.Store, retention time.Duration) *History { return &History{store, retention} }

// Retention is how far back the history goes.
func (h *History) Retention() time.Duration { return h.retention }

// horizon is the least id that is still kept.
func (h *History) horizon() id.ID { return id.Floor(time.Now().Add(-h.retention)) }

func (h *History) part(tenant id.UID) packed.Map {
	return packed.Map{Store: h.store, Part: int(uint64(tenant) % uint64(h.store.Parts()))}
}

// gather reads every part that can hold something of the tenant's, and joins the results.
func gather[T any](h *History, tenant id.UID, read func(packed.Map) ([]T, error)) ([]T, error) {
	if tenant != AllTenants || h.store.Parts() == 1 {
		return read(h.part(tenant))
	}
	results := make([][]T, h.store.Parts())
	var group errgroup.Group
	for part := range results {
		group.Go(func() (err error) {
			results[part], err = read(packed.Map{Store: h.store, Part: part})
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	var all []T
	for _, result := range results {
		all = append(all, result...)
	}
	return all, nil
}

// Delivery reads one of the tenant's deliveries.
func (h *History) Delivery(ctx context.Context, tenant id.UID, delivery id.ID) (Delivery, error) {
	found, err := h.Deliveries(ctx, tenant, []id.ID{delivery})
	if d, ok := found[delivery]; ok || err != nil {
		return d, err
	}
	return Delivery{}, ErrNotFound
}

// Deliveries reads those of the ids that are deliveries of the tenant's.
func (h *History) Deliveries(ctx context.Context, tenant id.UID, ids []id.ID) (map[id.ID]Delivery, error) {
	rows, err := gather(h, tenant, func(part packed.Map) ([]Delivery, error) { return readDeliveries(ctx, part.Begin(), ids) })
	found, horizon := map[id.ID]Delivery{}, h.horizon()
	for _, d := range rows {
		if d.known() && (tenant == AllTenants || d.Tenant == tenant) && d.ID.Compare(horizon) >= 0 {
			found[d.ID] = d
		}
	}
	return found, err
}

// readDeliveries returns the rows that there are, in the order of ids.
func readDeliveries(ctx context.Context, tx *packed.Tx, ids []id.ID) ([]Delivery, error) {
	keys := make([]string, len(ids))
	for i, delivery := range ids {
		keys[i] = deliveries.id(delivery).String()
	}
	values, err := tx.Get(ctx, keys...)
	if err != nil {
		return nil, err
	}
	rows := make([]Delivery, 0, len(values))
	for i, key := range keys {
		if value, ok := values[key]; ok {
			d, err := decodeDelivery(ids[i], value)
			if err != nil {
				return nil, err
			}
			rows = append(rows, d)
		}
	}
	return rows, nil
}

// An Event says where an event is stored.
type Event struct {
	ID     id.ID
	Owner  id.UID // Its tenant, or id.System for a broadcast.
	Seq    uint64 // Its sequence in EVENTS, or its tombstone's.
	Erased bool
}

// Events finds those of the ids that are events of the owner's.
func (h *History) Events(ctx context.Context, owner id.UID, ids []id.ID) (map[id.ID]Event, error) {
	rows, err := gather(h, owner, func(part packed.Map) ([]Event, error) { return readEvents(ctx, part.Begin(), ids) })
	found, horizon := map[id.ID]Event{}, h.horizon()
	for _, e := range rows {
		if (owner == AllTenants || e.Owner == owner) && e.ID.Compare(horizon) >= 0 {
			found[e.ID] = e
		}
	}
	return found, err
}

func readEvents(ctx context.Context, tx *packed.Tx, ids []id.ID) ([]Event, error) {
	keys := make([]string, len(ids))
	for i, event := range ids {
		keys[i] = events.id(event).String()
	}
	values, err := tx.Get(ctx, keys...)
	if err != nil {
		return nil, err
	}
	var rows []Event
	for key, value := range values {
		e, err := decodeEvent(lastID(key), value)
		if err != nil {
			return nil, err
		}
		rows = append(rows, e)
	}
	return rows, nil
}
