package history

import (
	"context"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

// List returns the first limit deliveries that pass the filter, by id: newest first, unless the filter says otherwise.
func (h *History) List(ctx context.Context, f Filter, limit int) ([]Delivery, error) {
	from, until := slices.MaxFunc([]id.ID{h.horizon(), ceiling(f.From)}, id.ID.Compare), id.ID{0xff}
	if !f.Until.IsZero() {
		until = ceiling(f.Until)
	}
	found, err := gather(h, f.Tenant, func(part packed.Map) ([]Delivery, error) {
		lists, err := f.lists(ctx, part)
		if err != nil {
			return nil, err
		}
		m := merge{part: part, filter: &f, lists: lists, from: from, until: until, after: f.After}
		return m.take(ctx, limit)
	})
	slices.SortFunc(found, func(a, b Delivery) int { return f.order(a.ID, b.ID) })
	return found[:min(len(found), limit)], err
}

// ceiling is the least id whose time is not before t.
func ceiling(t time.Time) id.ID { return id.Floor(t.Add(time.Millisecond - 1)) }

func (f *Filter) order(a, b id.ID) int {
	if f.OldestFirst {
		return a.Compare(b)
	}
	return b.Compare(a)
}

// A merge walks several lists as one.
type merge struct {
	part        packed.Map
	filter      *Filter
	lists       []list
	from, until id.ID
	after       id.ID // How far it has come.
	done        bool
}

// An index block holds about this many deliveries, or more.
const perBlock = 40

func (m *merge) take(ctx context.Context, limit int) ([]Delivery, error) {
	var found []Delivery
	most := max(512/max(len(m.lists), 1), 2) // Bounds the blocks of one read.
	for blocks := limit/perBlock + 1; !m.done && len(found) < limit; blocks = min(4*blocks, most) {
		ids, err := m.next(ctx, min(blocks, most))
		if err != nil {
			return nil, err
		}
		for step := limit - len(found); len(ids) > 0 && len(found) < limit; step = min(2*step, 1000) {
			some := ids[:min(step, len(ids))]
			rows, err := readDeliveries(ctx, m.part.Begin(), some)
			if err != nil {
				return nil, err
			}
			found = append(found, slices.DeleteFunc(rows, func(d Delivery) bool { return !m.filter.passes(&d) })...)
			ids = ids[len(some):]
		}
	}
	return found, nil
}

// next reads some blocks of every list, and returns the ids up to the first point where a list was cut short. All are
// read at one moment, so a delivery that moves from one state's list to another's is neither missed nor seen twice.
func (m *merge) next(ctx context.Context, blocks int) ([]id.ID, error) {
	runs, err := m.part.Scan(ctx, m.spans(), !m.filter.OldestFirst, blocks)
	if err != nil {
		return nil, err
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
	sieve := m.filter.sieve()
	for _, run := range runs {
		for _, entry := range run.Entries {
			delivery := lastID(entry.Key)
			if !m.done && m.filter.order(delivery, m.after) > 0 {
				break
			}
			if marks, ok := decodeMarks(entry.Value); !ok || sieve(marks) {
				ids = append(ids, delivery)
			}
		}
	}
	slices.SortFunc(ids, m.filter.order)
	return ids, nil
}

// spans is what is left of each list.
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
