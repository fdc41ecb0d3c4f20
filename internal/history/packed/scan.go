package packed

import (
	"context"
	"slices"
)

// A Map is one part of a store.
type Map struct {
	Store Store
	Part  int
}

// An Entry is a key with its value.
type Entry struct {
	Key   string
	Value []byte
}

// A Span is the keys in [From, Until).
type Span struct{ From, Until string }

// Prefix is the span of the keys that start with prefix.
func Prefix(prefix string) Span { return Span{prefix, Next(prefix)} }

// A Run is the first entries of a span.
type Run struct {
	Entries []Entry
	More    bool // The span may go on after them, and then there is at least one.
}

// Scan reads the first few blocks of each span, from the top down if back is set, all as they were at one moment.
func (m Map) Scan(ctx context.Context, spans []Span, back bool, blocks int) ([]Run, error) {
	blocks = max(blocks, 2) // One alone may hold nothing of the span.
	ranges := make([]Range, 0, 2*len(spans))
	for _, span := range spans {
		// The span's highest keys are in the first block that ends above it.
		ranges = append(ranges, Range{span.From, span.Until, back, blocks}, Range{span.Until, beyond, false, 1})
	}
	found, err := m.Store.Read(ctx, m.Part, ranges)
	if err != nil {
		return nil, err
	}

	runs := make([]Run, len(spans))
	for i, span := range spans {
		inside, top := found[2*i], found[2*i+1]
		run := &runs[i]
		run.More = len(inside) == blocks
		if back {
			slices.Reverse(inside)
		}
		if back || !run.More {
			inside = append(inside, top...)
		}
		for _, block := range inside {
			if run.Entries, err = appendWithin(run.Entries, block, span); err != nil {
				return nil, err
			}
		}
		if run.More && len(run.Entries) == 0 {
			return nil, ErrDamaged
		}
		if back {
			slices.Reverse(run.Entries)
		}
	}
	return runs, nil
}

func appendWithin(entries []Entry, block Block, span Span) ([]Entry, error) {
	r := reader{data: block.Data}
	for r.next() && string(r.key) < span.Until {
		if string(r.key) >= span.From {
			entries = append(entries, Entry{string(r.key), r.value})
		}
	}
	return entries, r.err
}

// First returns the first limit entries of span, in rising order.
func (m Map) First(ctx context.Context, span Span, limit int) ([]Entry, error) {
	var entries []Entry
	for blocks := 2; len(entries) < limit; blocks = min(4*blocks, 128) {
		runs, err := m.Scan(ctx, []Span{span}, false, blocks)
		if err != nil {
			return nil, err
		}
		if entries = append(entries, runs[0].Entries...); !runs[0].More {
			break
		}
		span.From = Next(entries[len(entries)-1].Key)
	}
	return entries[:min(len(entries), limit)], nil
}
