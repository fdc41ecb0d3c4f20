package history

import (
	"context"
	"fmt"
	"math"
	"sync/atomic"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

// sweepBatchSize is the maximum number of deliveries, and of events, that one write removes from a shard.
const sweepBatchSize = 4000

// Prune removes one batch of data that is older than the retention period, and reports whether more may remain.
func (w *Writer) Prune(ctx context.Context) (more bool, err error) {
	cutoff := w.history.retentionCutoff()
	before := func(t table) packed.Span {
		return packed.Span{From: t.key().String(), Until: t.id(cutoff).String()}
	}
	var anyMore atomic.Bool
	err = w.eachShard(func(shard packed.Map) error {
		more, err := w.sweep(ctx, shard, before(deliveries), before(events))
		anyMore.CompareAndSwap(false, more)
		return err
	})
	return anyMore.Load(), err
}

// Tenants returns the tenants that have, or once had, data in the history and have not been erased.
func (w *Writer) Tenants(ctx context.Context) ([]id.UID, error) {
	return readShards(w.history, AllTenants, func(shard packed.Map) ([]id.UID, error) {
		entries, err := shard.First(ctx, tenants.key().span(), math.MaxInt)
		uids := make([]id.UID, len(entries))
		for i, entry := range entries {
			uids[i] = id.UID(lastNumber(entry.Key))
		}
		return uids, err
	})
}

// Erase removes one batch of the deleted tenants' data and reports whether more remains. After the last batch it scrubs
// the store. Only then are the tenants removed from the result of Tenants, so an erasure that a crash interrupts is
// resumed.
func (w *Writer) Erase(ctx context.Context, deleted []id.UID) (more bool, err error) {
	for _, tenant := range deleted {
		more, err := w.sweep(ctx, w.history.shard(tenant), byState.uid(tenant).span(), eventsOf.uid(tenant).span())
		if more || err != nil {
			return more, err
		}
	}
	if err := w.history.store.Scrub(ctx); err != nil {
		return false, fmt.Errorf("scrub store: %w", err)
	}
	for _, tenant := range deleted {
		c := newChange(w.history.shard(tenant))
		c.delete(tenants.uid(tenant), nil)
		if err := w.commit(ctx, c, w.heads[c.tx.Shard].Position); err != nil {
			return false, err
		}
	}
	return false, nil
}

// sweep removes one batch of deliveries and events. Their ids are the last field of the keys in the two spans.
func (w *Writer) sweep(
	ctx context.Context, shard packed.Map, ofDeliveries, ofEvents packed.Span,
) (more bool, err error) {
	c := newChange(shard)
	deliveryKeys, err := shard.First(ctx, ofDeliveries, sweepBatchSize)
	if err != nil {
		return false, fmt.Errorf("list deliveries to remove: %w", err)
	}
	eventKeys, err := shard.First(ctx, ofEvents, sweepBatchSize)
	if err != nil || len(deliveryKeys)+len(eventKeys) == 0 {
		return false, err
	}
	rows, err := readDeliveries(ctx, c.tx, idsOf(deliveryKeys))
	if err != nil {
		return false, err
	}
	for i := range rows {
		if err := c.remove(ctx, &rows[i]); err != nil {
			return false, fmt.Errorf("remove delivery: %w", err)
		}
	}
	found, err := readEvents(ctx, c.tx, idsOf(eventKeys))
	if err != nil {
		return false, err
	}
	for _, e := range found {
		c.delete(events.id(e.ID), nil)
		e.indexEntries(c.delete)
	}
	return max(len(rows), len(found)) == sweepBatchSize, w.commit(ctx, c, w.heads[shard.Shard].Position)
}
