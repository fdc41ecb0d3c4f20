package history

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

// List returns up to limit deliveries that match the filter. They are sorted by id, newest first unless f.OldestFirst
// is set.
func (h *History) List(ctx context.Context, f Filter, limit int) ([]Delivery, error) {
	from, until := h.idRange(f.From, f.Until)
	found, err := readShards(h, f.Tenant, func(shard packed.Map) ([]Delivery, error) {
		lists, err := f.lists(ctx, shard)
		if err != nil {
			return nil, err
		}
		m := merge{
			shard: shard, lists: lists, from: from, until: until, after: f.After,
			oldestFirst: f.OldestFirst, prefilter: f.prefilter(),
		}
		return take(ctx, &m, limit, func(entries []packed.Entry) ([]Delivery, error) {
			rows, err := readDeliveries(ctx, shard.Begin(), idsOf(entries))
			return slices.DeleteFunc(rows, func(d Delivery) bool { return !f.matches(&d) }), err
		})
	})
	slices.SortFunc(found, func(a, b Delivery) int { return order(f.OldestFirst, a.ID, b.ID) })
	return found[:min(len(found), limit)], err
}

// idRange returns the range of the ids that were created in [from, until) and are within the retention period. A zero
// time sets no limit.
func (h *History) idRange(from, until time.Time) (low, high id.ID) {
	low, high = slices.MaxFunc([]id.ID{h.retentionCutoff(), ceiling(from)}, id.ID.Compare), id.ID{0xff}
	if !until.IsZero() {
		high = ceiling(until)
	}
	return low, high
}

// ceiling returns the smallest id whose time is not before t.
func ceiling(t time.Time) id.ID { return id.Floor(t.Add(time.Millisecond - 1)) }

func order(oldestFirst bool, a, b id.ID) int {
	if oldestFirst {
		return a.Compare(b)
	}
	return b.Compare(a)
}

// A merge iterates over several lists in id order, as if they were one.
type merge struct {
	shard       packed.Map
	oldestFirst bool
	prefilter   func(fingerprint) bool // If set, it is applied to the entries that have a fingerprint.
	lists       []list
	from, until id.ID
	after       id.ID // The last id that has been read.
	done        bool
}

// perBlock is a low estimate of the number of deliveries in one index block.
const perBlock = 40

// take passes the entries of m to read, a few at a time, until read has returned at least limit items or no entries are
// left.
func take[T any](ctx context.Context, m *merge, limit int, read func([]packed.Entry) ([]T, error)) ([]T, error) {
	var found []T
	maxBlocks := max(512/max(len(m.lists), 1), 2) // Limits the number of blocks in one read.
	for blocks := limit/perBlock + 1; !m.done && len(found) < limit; blocks = min(4*blocks, maxBlocks) {
		entries, err := m.next(ctx, min(blocks, maxBlocks))
		if err != nil {
			return nil, err
		}
		for step := limit - len(found); len(entries) > 0 && len(found) < limit; step = min(2*step, 1000) {
			some := entries[:min(step, len(entries))]
			items, err := read(some)
			if err != nil {
				return nil, err
			}
			found, entries = append(found, items...), entries[len(some):]
		}
	}
	return found, nil
}

// next reads some blocks of every list and returns the entries up to the first point at which a list was truncated.
// All lists are read from one snapshot, so a delivery that moves to another state's list is neither missed nor returned
// twice.
func (m *merge) next(ctx context.Context, blocks int) ([]packed.Entry, error) {
	runs, err := m.shard.Scan(ctx, m.spans(), !m.oldestFirst, blocks)
	if err != nil {
		return nil, fmt.Errorf("scan index: %w", err)
	}
	m.done = true
	for _, run := range runs {
		if run.More {
			if last := lastID(run.Entries[len(run.Entries)-1].Key); m.done || order(m.oldestFirst, last, m.after) < 0 {
				m.after, m.done = last, false
			}
		}
	}

	var entries []packed.Entry
	for _, run := range runs {
		for _, entry := range run.Entries {
			if !m.done && order(m.oldestFirst, lastID(entry.Key), m.after) > 0 {
				break
			}
			if found, ok := decodeFingerprint(entry.Value); !ok || m.prefilter == nil || m.prefilter(found) {
				entries = append(entries, entry)
			}
		}
	}
	slices.SortFunc(entries, func(a, b packed.Entry) int { return order(m.oldestFirst, lastID(a.Key), lastID(b.Key)) })
	return entries, nil
}

// spans returns the unread range of each list.
func (m *merge) spans() []packed.Span {
	var spans []packed.Span
	for _, l := range m.lists {
		span := packed.Span{From: l.prefix.id(m.from).String(), Until: l.prefix.id(m.until).String()}
		if l.within != (packed.Span{}) {
			span.From, span.Until = max(span.From, l.within.From), min(span.Until, l.within.Until)
		}
		switch after := l.prefix.id(m.after).String(); {
		case m.after.IsZero():
		case m.oldestFirst:
			span.From = max(span.From, packed.Next(after))
		default:
			span.Until = min(span.Until, after)
		}
		if span.From < span.Until {
			spans = append(spans, span)
		}
	}
	return spans
}
