package history

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

// A change builds one atomic write to one shard. It keeps the indexes and totals consistent with the rows.
type change struct {
	tx          *packed.Tx
	totalsByKey map[totalsKey]Totals // The amounts to add to the stored totals.
}

func newChange(shard packed.Map) *change { return &change{shard.Begin(), map[totalsKey]Totals{}} }

func (c *change) put(k key, value []byte) { c.tx.Put(k.String(), value) }
func (c *change) delete(k key, _ []byte)  { c.tx.Delete(k.String()) }

// A row is a delivery that a change is updating.
type row struct {
	Delivery
	before *Delivery // The stored version, or nil if the delivery is new.
}

func (c *change) apply(ctx context.Context, b *Batch) error {
	c.tx.Grow(5*len(b.events) + 7*len(b.creations) + 4*len(b.records))
	if err := c.applyEvents(ctx, b.events); err != nil {
		return fmt.Errorf("apply events: %w", err)
	}
	for _, e := range b.erasures {
		replays, err := c.replays(ctx, e.event, b)
		if err != nil {
			return fmt.Errorf("find replays of an erased event: %w", err)
		}
		for _, s := range replays {
			b.records = append(b.records, record{deliveryRef: s, outcome: e.cancel})
		}
	}
	rows, err := c.rows(ctx, b)
	if err != nil {
		return err
	}
	for _, o := range b.creations {
		if err := c.setOrigin(ctx, rows[o.delivery], o); err != nil {
			return fmt.Errorf("add delivery: %w", err)
		}
	}
	if err := c.applyRecords(ctx, rows, b.records); err != nil {
		return fmt.Errorf("apply records: %w", err)
	}

	owners := map[id.UID]bool{}
	for _, e := range b.events {
		owners[e.Owner] = true
	}
	for _, r := range rows {
		owners[r.Tenant] = true
		c.save(r)
	}
	for tenant := range owners {
		c.put(tenants.uid(tenant), nil)
	}
	return nil
}

// applyEvents stores the location of each event. A tombstone takes precedence over the original message. Otherwise the
// message with the highest sequence does.
func (c *change) applyEvents(ctx context.Context, added []eventRow) error {
	ids := make([]id.ID, len(added))
	for i, e := range added {
		ids[i] = e.ID
	}
	stored, err := readEvents(ctx, c.tx, ids)
	best := make(map[id.ID]eventRow, len(added))
	for _, e := range append(stored, added...) {
		if old := best[e.ID]; e.Erased && !old.Erased || e.Erased == old.Erased && e.Seq > old.Seq {
			best[e.ID] = e
			c.put(events.id(e.ID), e.encode())
			e.indexEntries(c.put)
		}
	}
	return err
}

// replays returns the deliveries that replays created from an event, whether they are stored or in the batch.
func (c *change) replays(ctx context.Context, event id.ID, b *Batch) ([]deliveryRef, error) {
	entries, err := c.tx.First(ctx, replaysOf.id(event).span(), math.MaxInt)
	if err != nil {
		return nil, err
	}
	stored, err := readDeliveries(ctx, c.tx, idsOf(entries))
	var replays []deliveryRef
	for _, d := range stored {
		replays = append(replays, deliveryRef{d.ID, d.Tenant})
	}
	for _, o := range b.creations {
		if o.origin.Event == event {
			replays = append(replays, o.deliveryRef)
		}
	}
	return replays, err
}

func idsOf(entries []packed.Entry) []id.ID {
	ids := make([]id.ID, len(entries))
	for i, entry := range entries {
		ids[i] = lastID(entry.Key)
	}
	return ids
}

// rows returns a row for every delivery that the batch mentions: the stored one, or else an empty one.
func (c *change) rows(ctx context.Context, b *Batch) (map[id.ID]*row, error) {
	rows := make(map[id.ID]*row, max(len(b.creations), len(b.records)))
	begin := func(s deliveryRef) {
		if rows[s.delivery] == nil {
			rows[s.delivery] = &row{Delivery: Delivery{ID: s.delivery, Tenant: s.tenant}}
		}
	}
	for _, o := range b.creations {
		begin(o.deliveryRef)
	}
	for _, r := range b.records {
		begin(r.deliveryRef)
	}
	stored, err := readDeliveries(ctx, c.tx, slices.Collect(maps.Keys(rows)))
	for i, d := range stored {
		*rows[d.ID] = row{d, &stored[i]}
	}
	return rows, err
}

// setOrigin sets the origin of a row. Attempts that were applied earlier are added to the totals now, because their
// endpoint was unknown until this point.
func (c *change) setOrigin(ctx context.Context, r *row, o creation) error {
	if r.hasOrigin() || r.Tenant != o.tenant {
		return nil
	}
	r.Origin = o.origin
	early, err := allAttempts(ctx, c.tx.Map, &r.Delivery)
	for _, attempt := range early {
		c.addAttempt(&r.Delivery, attempt)
	}
	return err
}

func (c *change) applyRecords(ctx context.Context, rows map[id.ID]*row, records []record) error {
	// Look up only the attempts that could be duplicates. One that is newer than the last stored attempt cannot be.
	var maybeStored []string
	for _, rec := range records {
		if r := rows[rec.delivery]; rec.attempted && r.Attempts > 1 && rec.attempt.Time <= r.Last.Time {
			maybeStored = append(maybeStored, attempts.id(r.ID).time(rec.attempt.Time).String())
		}
	}
	seen, err := c.tx.Get(ctx, maybeStored...)
	if err != nil {
		return fmt.Errorf("look up stored attempts: %w", err)
	}
	store := func(delivery id.ID, attempt Attempt) {
		k := attempts.id(delivery).time(attempt.Time).String()
		seen[k] = attempt.encode(make(encoder, 0, 24))
		c.tx.Put(k, seen[k])
	}
	for _, rec := range records {
		r := rows[rec.delivery]
		if r.Tenant != rec.tenant {
			continue
		}
		r.applyOutcome(rec.outcome)
		isLast := r.Attempts > 0 && rec.attempt.Time == r.Last.Time
		if !rec.attempted || isLast || seen[attempts.id(r.ID).time(rec.attempt.Time).String()] != nil {
			continue
		}
		// Most deliveries have one attempt, which is stored only in the row. It moves to the table with the second.
		if r.Attempts == 1 {
			store(r.ID, r.Last)
		}
		if r.Attempts > 0 {
			store(r.ID, rec.attempt)
		}
		r.count(rec.attempt)
		c.addAttempt(&r.Delivery, rec.attempt)
	}
	return nil
}

// addAttempt adds an attempt to its endpoint's index and totals. It does nothing until the delivery has an origin.
func (c *change) addAttempt(d *Delivery, attempt Attempt) {
	d.attemptEntry(attempt, c.put)
	c.countAttempt(d, attempt, +1)
}

func (c *change) save(r *row) {
	c.put(deliveries.id(r.ID), r.encode())
	if r.before != nil && r.before.State() == r.State() && r.before.failing() == r.failing() {
		return
	}
	if r.before != nil {
		r.before.stateEntries(c.delete)
		c.countBacklog(r.before, -1)
	}
	r.stateEntries(c.put)
	c.countBacklog(&r.Delivery, +1)
	if r.before == nil || !r.before.hasOrigin() {
		r.originEntries(c.put)
	}
}

// remove deletes a delivery with its index entries and attempts, and subtracts it from the totals.
func (c *change) remove(ctx context.Context, d *Delivery) error {
	c.delete(deliveries.id(d.ID), nil)
	d.stateEntries(c.delete)
	d.originEntries(c.delete)
	c.countBacklog(d, -1)
	all, err := allAttempts(ctx, c.tx.Map, d)
	for _, attempt := range all {
		c.delete(attempts.id(d.ID).time(attempt.Time), nil)
		d.attemptEntry(attempt, c.delete)
		c.countAttempt(d, attempt, -1)
	}
	return err
}
