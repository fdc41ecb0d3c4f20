package history

import (
	"context"
	"maps"
	"math"
	"slices"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

// A change is one write to one part. It keeps the indexes and the tallies in step with the rows.
type change struct {
	tx      *packed.Tx
	tallies map[tallyKey]Tally // What to add to each.
}

func newChange(part packed.Map) *change { return &change{part.Begin(), map[tallyKey]Tally{}} }

func (c *change) put(k key, value []byte) { c.tx.Put(k.String(), value) }
func (c *change) delete(k key, _ []byte)  { c.tx.Delete(k.String()) }

// A row is a delivery on its way through a change.
type row struct {
	Delivery
	before *Delivery // As stored, if it is.
}

func (c *change) fold(ctx context.Context, b *Batch) error {
	c.tx.Grow(2*len(b.events) + 7*len(b.openings) + 3*len(b.records))
	if err := c.foldEvents(ctx, b.events); err != nil {
		return err
	}
	for _, e := range b.erasures {
		replays, err := c.replays(ctx, e.event, b)
		if err != nil {
			return err
		}
		for _, s := range replays {
			b.records = append(b.records, record{subject: s, outcome: e.cancel})
		}
	}
	rows, err := c.rows(ctx, b)
	if err != nil {
		return err
	}
	for _, o := range b.openings {
		if err := c.open(ctx, rows[o.delivery], o); err != nil {
			return err
		}
	}
	if err := c.foldRecords(ctx, rows, b.records); err != nil {
		return err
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

// foldEvents keeps each event's tombstone if it has one, and otherwise its highest sequence.
func (c *change) foldEvents(ctx context.Context, added []Event) error {
	ids := make([]id.ID, len(added))
	for i, e := range added {
		ids[i] = e.ID
	}
	had, err := readEvents(ctx, c.tx, ids)
	best := make(map[id.ID]Event, len(added))
	for _, e := range append(had, added...) {
		if old := best[e.ID]; e.Erased && !old.Erased || e.Erased == old.Erased && e.Seq > old.Seq {
			best[e.ID] = e
			c.put(events.id(e.ID), e.encode())
			c.put(eventsOf.uid(e.Owner).id(e.ID), nil)
		}
	}
	return err
}

// replays lists the deliveries that replays have made of an event, before or in the batch.
func (c *change) replays(ctx context.Context, event id.ID, b *Batch) ([]subject, error) {
	entries, err := c.tx.First(ctx, replaysOf.id(event).span(), math.MaxInt)
	if err != nil {
		return nil, err
	}
	had, err := readDeliveries(ctx, c.tx, idsOf(entries))
	var replays []subject
	for _, d := range had {
		replays = append(replays, subject{d.ID, d.Tenant})
	}
	for _, o := range b.openings {
		if o.origin.Event == event {
			replays = append(replays, o.subject)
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

// rows loads or begins every delivery that the batch is about.
func (c *change) rows(ctx context.Context, b *Batch) (map[id.ID]*row, error) {
	rows := make(map[id.ID]*row, max(len(b.openings), len(b.records)))
	begin := func(s subject) {
		if rows[s.delivery] == nil {
			rows[s.delivery] = &row{Delivery: Delivery{ID: s.delivery, Tenant: s.tenant}}
		}
	}
	for _, o := range b.openings {
		begin(o.subject)
	}
	for _, r := range b.records {
		begin(r.subject)
	}
	had, err := readDeliveries(ctx, c.tx, slices.Collect(maps.Keys(rows)))
	for i, d := range had {
		*rows[d.ID] = row{d, &had[i]}
	}
	return rows, err
}

// open gives a row its origin. Only now can the attempts that came before it be counted for their endpoint.
func (c *change) open(ctx context.Context, r *row, o opening) error {
	if r.known() || r.Tenant != o.tenant {
		return nil
	}
	r.Origin = o.origin
	early, err := allAttempts(ctx, c.tx.Map, &r.Delivery)
	for _, attempt := range early {
		c.tallyAttempt(&r.Delivery, attempt, +1)
	}
	return err
}

func (c *change) foldRecords(ctx context.Context, rows map[id.ID]*row, records []record) error {
	var doubtful []string // An attempt that is later than the latest stored one is no repeat of a stored one.
	for _, rec := range records {
		if r := rows[rec.delivery]; rec.attempted && r.Attempts > 0 && rec.attempt.Time <= r.Last.Time {
			doubtful = append(doubtful, attempts.id(r.ID).time(rec.attempt.Time).String())
		}
	}
	seen, err := c.tx.Get(ctx, doubtful...)
	if err != nil {
		return err
	}
	for _, rec := range records {
		r := rows[rec.delivery]
		if r.Tenant != rec.tenant {
			continue
		}
		r.settle(rec.outcome)
		if k := attempts.id(r.ID).time(rec.attempt.Time).String(); rec.attempted && seen[k] == nil {
			seen[k] = rec.attempt.encode(make(encoder, 0, 24))
			c.tx.Put(k, seen[k])
			r.count(rec.attempt)
			c.tallyAttempt(&r.Delivery, rec.attempt, +1)
		}
	}
	return nil
}

func (c *change) save(r *row) {
	c.put(deliveries.id(r.ID), r.encode())
	if r.before != nil && r.before.State() == r.State() {
		return
	}
	if r.before != nil {
		r.before.stateEntries(c.delete)
		c.tallyBacklog(r.before, -1)
	}
	r.stateEntries(c.put)
	c.tallyBacklog(&r.Delivery, +1)
	if r.before == nil || !r.before.known() {
		r.originEntries(c.put)
	}
}

// remove takes out a delivery and all that it added.
func (c *change) remove(ctx context.Context, d *Delivery) error {
	c.delete(deliveries.id(d.ID), nil)
	d.stateEntries(c.delete)
	d.originEntries(c.delete)
	c.tallyBacklog(d, -1)
	all, err := allAttempts(ctx, c.tx.Map, d)
	for _, attempt := range all {
		c.delete(attempts.id(d.ID).time(attempt.Time), nil)
		c.tallyAttempt(d, attempt, -1)
	}
	return err
}
