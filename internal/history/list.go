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
	from, until := slices.MaxFunc([]id.ID{h.retentionCutoff(), ceiling(f.From)}, id.ID.Compare), id.ID{0xff}
	if !f.Until.IsZero() {
		until = ceiling(f.Until)
	}
	found, err := readShards(h, f.Tenant, func(shard packed.Map) ([]Delivery, error) {
		lists, err := f.lists(ctx, shard)
		if err != nil {
			return nil, err
		}
		m := merge{shard: shard, filter: &f, lists: lists, from: from, until: until, after: f.After}
		return m.take(ctx, limit)
	})
	slices.SortFunc(found, func(a, b Delivery) int { return f.order(a.ID, b.ID) })
	return found[:min(len(found), limit)], err
}

// ceiling returns the smallest id whose time is not before t.
func ceiling(t time.Time) id.ID { return id.Floor(t.Add(time.Millisecond - 1)) }

func (f *Filter) order(a, b id.ID) int {
	if f.OldestFirst {
		return a.Compare(b)
	}
	return b.Compare(a)
}

// A merge iterates over several lists in id order, as if they were one.
type merge struct {
	shard       packed.Map
	filter      *Filter
	lists       []list
	from, until id.ID
	after       id.ID // The last id that has been read.
	done        bool
}

// perBlock is a low estimate of the number of deliveries in one index block.
const perBlock = 40

func (m *merge) take(ctx context.Context, limit int) ([]Delivery, error) {
	var found []Delivery
	maxBlocks := max(512/max(len(m.lists), 1), 2) // Limits the number of blocks in one read.
	for blocks := limit/perBlock + 1; !m.done && len(found) < limit; blocks = min(4*blocks, maxBlocks) {
		ids, err := m.next(ctx, min(blocks, maxBlocks))
		if err != nil {
			return nil, err
		}
		for step := limit - len(found); len(ids) > 0 && len(found) < limit; step = min(2*step, 1000) {
			some := ids[:min(step, len(ids))]
			rows, err := readDeliveries(ctx, m.shard.Begin(), some)
			if err != nil {
				return nil, err
			}
			found = append(found, slices.DeleteFunc(rows, func(d Delivery) bool { return !m.filter.matches(&d) })...)
			ids = ids[len(some):]
		}
	}
	return found, nil
}

// next reads some blocks of every list and returns the ids up to the first point at which a list was truncated. All
// lists are read from one snapshot, so a delivery that moves to another state's list is neither missed nor returned
// twice.
func (m *merge) next(ctx context.Context, blocks int) ([]id.ID, error) {
	runs, err := m.shard.Scan(ctx, m.spans(), !m.filter.OldestFirst, blocks)
	if err != nil {
		return nil, fmt.Errorf("scan index: %w", err)
	}
	m.done = true
	for _, run := range runs {
		if run.More {
			if last := lastID(run.Entries[len(run.Entries)-1].Key); m.done || m.filter.order(last, m.after) < 0 {
				m.after, m.done = last, false
			}
		}
	}

	var ids []id.ID
	prefilter := m.filter.prefilter()
	for _, run := range runs {
		for _, entry := range run.Entries {
			delivery := lastID(entry.Key)
			if !m.done && m.filter.order(delivery, m.after) > 0 {
				break
			}
			if found, ok := decodeFingerprint(entry.Value); !ok || prefilter(found) {
				ids = append(ids, delivery)
			}
		}
	}
	slices.SortFunc(ids, m.filter.order)
	return ids, nil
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
		case m.filter.OldestFirst:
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
