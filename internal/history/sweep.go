package history

import (
	"context"
	"math"
	"sync/atomic"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

// sweepStep is the most deliveries, and the most events, that one write removes from a part.
const sweepStep = 4000

// Prune removes some of what is past the retention, and reports whether there may be more.
func (w *Writer) Prune(ctx context.Context) (more bool, err error) {
	horizon := w.history.horizon()
	before := func(t table) packed.Span { return packed.Span{From: t.key().String(), Until: t.id(horizon).String()} }
	var most atomic.Bool
	err = w.eachPart(func(part packed.Map) error {
		more, err := w.sweep(ctx, part, before(deliveries), before(events))
		most.CompareAndSwap(false, more)
		return err
	})
	return most.Load(), err
}

// Tenants lists the tenants that have had something in the history, and have not been erased.
func (w *Writer) Tenants(ctx context.Context) ([]id.UID, error) {
	return gather(w.history, AllTenants, func(part packed.Map) ([]id.UID, error) {
		entries, err := part.First(ctx, tenants.key().span(), math.MaxInt)
		uids := make([]id.UID, len(entries))
		for i, entry := range entries {
			uids[i] = id.UID(lastNumber(entry.Key))
		}
		return uids, err
	})
}

// Erase removes some of what the tenants have, and reports whether there is more. After the last of it, it scrubs the
// store. They stay among the Tenants until then, so a crash leaves nothing behind for good.
func (w *Writer) Erase(ctx context.Context, gone []id.UID) (more bool, err error) {
	for _, tenant := range gone {
		more, err := w.sweep(ctx, w.history.part(tenant), byState.uid(tenant).span(), eventsOf.uid(tenant).span())
		if more || err != nil {
			return more, err
		}
	}
	if err := w.history.store.Scrub(ctx); err != nil {
		return false, err
	}
	for _, tenant := range gone {
		c := newChange(w.history.part(tenant))
		c.delete(tenants.uid(tenant), nil)
		if err := w.commit(ctx, c, w.heads[c.tx.Part].Position); err != nil {
			return false, err
		}
	}
	return false, nil
}

// sweep removes the first deliveries and events whose ids end the keys of two spans.
func (w *Writer) sweep(ctx context.Context, part packed.Map, ofDeliveries, ofEvents packed.Span) (more bool, err error) {
	c := newChange(part)
	deliveryKeys, err := part.First(ctx, ofDeliveries, sweepStep)
	if err != nil {
		return false, err
	}
	eventKeys, err := part.First(ctx, ofEvents, sweepStep)
	if err != nil || len(deliveryKeys)+len(eventKeys) == 0 {
		return false, err
	}
	rows, err := readDeliveries(ctx, c.tx, idsOf(deliveryKeys))
	if err != nil {
		return false, err
	}
	for i := range rows {
		if err := c.remove(ctx, &rows[i]); err != nil {
			return false, err
		}
	}
	found, err := readEvents(ctx, c.tx, idsOf(eventKeys))
	if err != nil {
		return false, err
	}
	for _, e := range found {
		c.delete(events.id(e.ID), nil)
		c.delete(eventsOf.uid(e.Owner).id(e.ID), nil)
	}
	return max(len(rows), len(found)) == sweepStep, w.commit(ctx, c, w.heads[part.Part].Position)
}
