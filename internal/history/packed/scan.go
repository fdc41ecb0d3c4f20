package packed

import (
	"context"
	"fmt"
	"slices"
)

// A Map is the ordered map held in one shard of a store.
type Map struct {
	Store Store
	Shard int
}

// An Entry is a key with its value.
type Entry struct {
	Key   string
	Value []byte
}

// A Span is the key range [From, Until).
type Span struct{ From, Until string }

// Prefix returns the span of all keys that start with prefix.
func Prefix(prefix string) Span { return Span{prefix, Next(prefix)} }

// A Run holds the entries that Scan read from the start of a span.
type Run struct {
	Entries []Entry
	More    bool // The span may have more entries. If set, Entries is not empty.
}

// Scan reads about the given number of blocks from each span, in descending key order if reverse is set. All spans are
// read from one snapshot.
func (m Map) Scan(ctx context.Context, spans []Span, reverse bool, blocks int) ([]Run, error) {
	blocks = max(blocks, 2) // A single block might contain no key of the span.
	ranges := make([]Range, 0, 2*len(spans))
	for _, span := range spans {
		// The span's highest keys are in the first block whose Last is at or above Until, so read that block too.
		ranges = append(ranges, Range{span.From, span.Until, reverse, blocks}, Range{span.Until, beyond, false, 1})
	}
	found, err := m.Store.Read(ctx, m.Shard, ranges)
	if err != nil {
		return nil, fmt.Errorf("read blocks: %w", err)
	}

	runs := make([]Run, len(spans))
	for i, span := range spans {
		inside, top := found[2*i], found[2*i+1]
		run := &runs[i]
		run.More = len(inside) == blocks
		if reverse {
			slices.Reverse(inside)
		}
		if reverse || !run.More {
			inside = append(inside, top...)
		}
		for _, block := range inside {
			run.Entries, err = appendWithin(run.Entries, block, span)
			if err != nil {
				return nil, err
			}
		}
		if run.More && len(run.Entries) == 0 {
			return nil, ErrDamaged
		}
		if reverse {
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

// First returns the first limit entries of span in ascending key order.
func (m Map) First(ctx context.Context, span Span, limit int) ([]Entry, error) {
	var entries []Entry
	for blocks := 2; len(entries) < limit; blocks = min(4*blocks, 128) {
		runs, err := m.Scan(ctx, []Span{span}, false, blocks)
		if err != nil {
			return nil, err
		}
		entries = append(entries, runs[0].Entries...)
		if !runs[0].More {
			break
		}
		span.From = Next(entries[len(entries)-1].Key)
	}
	return entries[:min(len(entries), limit)], nil
}
