// Package history is a queryable index of the EVENTS and ATTEMPTS streams. It records which deliveries exist, the state
// of each, and the stream sequences of their events and attempts. The streams are the source of truth, so the history
// can be deleted and rebuilt at any time.
//
// The audit service collects stream messages in a Batch and applies it with a Writer. Applying is idempotent and
// independent of order. The query and ingest services read the history through package lookup.
//
// The data is one ordered key-value map, whose layout is in keys.go. Package packed stores the map as blocks, and
// packages sqlite, redis and postgres store the blocks. A store has one or more shards, and all entries of a tenant are
// in the same shard. Each shard has a head, which records the stream Position that the shard reflects and changes with
// every write, so that concurrent writers detect each other.
package history

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

// Format is the version of the layout of keys and values. A store with another format is rebuilt from the streams.
const Format = 2

// AllTenants can be passed in place of a tenant to read the data of every tenant.
const AllTenants id.UID = 0

// ErrNotFound is returned when an item is not in the history or belongs to another tenant.
var ErrNotFound = errors.New("not in the history")

// A History reads a store. It is safe for concurrent use.
type History struct {
	store     packed.Store
	retention time.Duration
}

// New returns a History that reads store. It hides everything older than retention.
func New(store packed.Store, retention time.Duration) *History { return &History{store, retention} }

// Retention returns how long deliveries stay in the history.
func (h *History) Retention() time.Duration { return h.retention }

// retentionCutoff returns the smallest id that is still within the retention period.
func (h *History) retentionCutoff() id.ID { return id.Floor(time.Now().Add(-h.retention)) }

func (h *History) shard(tenant id.UID) packed.Map {
	return packed.Map{Store: h.store, Shard: int(uint64(tenant) % uint64(h.store.Shards()))}
}

// readShards calls read on the tenant's shard, or on all shards concurrently for AllTenants, and concatenates the
// results.
func readShards[T any](h *History, tenant id.UID, read func(packed.Map) ([]T, error)) ([]T, error) {
	if tenant != AllTenants || h.store.Shards() == 1 {
		return read(h.shard(tenant))
	}
	results := make([][]T, h.store.Shards())
	var group errgroup.Group
	for shard := range results {
		group.Go(func() (err error) {
			results[shard], err = read(packed.Map{Store: h.store, Shard: shard})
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

// Delivery returns one delivery of the tenant, or ErrNotFound.
func (h *History) Delivery(ctx context.Context, tenant id.UID, delivery id.ID) (Delivery, error) {
	found, err := h.Deliveries(ctx, tenant, []id.ID{delivery})
	if d, ok := found[delivery]; ok || err != nil {
		return d, err
	}
	return Delivery{}, ErrNotFound
}

// Deliveries returns the tenant's deliveries with the given ids. Ids that are not found are omitted.
func (h *History) Deliveries(ctx context.Context, tenant id.UID, ids []id.ID) (map[id.ID]Delivery, error) {
	rows, err := readShards(h, tenant, func(shard packed.Map) ([]Delivery, error) {
		return readDeliveries(ctx, shard.Begin(), ids)
	})
	found, cutoff := map[id.ID]Delivery{}, h.retentionCutoff()
	for _, d := range rows {
		if d.hasOrigin() && (tenant == AllTenants || d.Tenant == tenant) && d.ID.Compare(cutoff) >= 0 {
			found[d.ID] = d
		}
	}
	return found, err
}

// readDeliveries returns the stored deliveries in the order of ids, omitting those that do not exist.
func readDeliveries(ctx context.Context, tx *packed.Tx, ids []id.ID) ([]Delivery, error) {
	keys := make([]string, len(ids))
	for i, delivery := range ids {
		keys[i] = deliveries.id(delivery).String()
	}
	values, err := tx.Get(ctx, keys...)
	if err != nil {
		return nil, fmt.Errorf("read deliveries: %w", err)
	}
	rows := make([]Delivery, 0, len(values))
	for i, key := range keys {
		if value, ok := values[key]; ok {
			d, err := decodeDelivery(ids[i], value)
			if err != nil {
				return nil, fmt.Errorf("decode delivery: %w", err)
			}
			rows = append(rows, d)
		}
	}
	return rows, nil
}
