package packed

import (
	"bytes"
	"context"
	"slices"
	"strings"
)

// A Tx gathers changes to a map, and remembers the blocks that it has read. It takes no lock: Commit fails if another
// writer came between.
type Tx struct {
	Map
	known []known // Sorted by Last.
	edits []edit
}

// An edit sets a key, or deletes it if the value is nil.
type edit struct {
	Entry
	turn int // Of two edits of one key, the later stands.
}

// A known block is where every key from low to its Last belongs.
type known struct {
	Block
	low string
}

// Begin starts a Tx. One that only reads needs no end.
func (m Map) Begin() *Tx { return &Tx{Map: m} }

// Grow makes room for n more edits.
func (t *Tx) Grow(n int) { t.edits = slices.Grow(t.edits, n) }

// Put sets a key. The Tx keeps value.
func (t *Tx) Put(key string, value []byte) {
	if value == nil {
		value = []byte{}
	}
	t.edits = append(t.edits, edit{Entry{key, value}, len(t.edits)})
}

// Delete removes a key, if it is there.
func (t *Tx) Delete(key string) { t.edits = append(t.edits, edit{Entry{key, nil}, len(t.edits)}) }

// Get returns the stored values of those of the keys that have one. Like Scan, it does not see the Tx's own changes.
func (t *Tx) Get(ctx context.Context, keys ...string) (map[string][]byte, error) {
	values := map[string][]byte{}
	keys = slices.Clone(keys)
	slices.Sort(keys)
	err := t.eachBlock(ctx, keys, func(block Block, keys []string) error {
		r := reader{data: block.Data}
		more := r.next()
		for _, key := range keys {
			for more && string(r.key) < key {
				more = r.next()
			}
			if more && string(r.key) == key {
				values[key] = r.value
			}
		}
		return r.err
	})
	return values, err
}

// Commit stores the changes and moves the head from was to head, or returns ErrConflict.
func (t *Tx) Commit(ctx context.Context, was, head string) error {
	change := Change{Was: was, Head: head}
	slices.SortFunc(t.edits, func(a, b edit) int {
		if order := strings.Compare(a.Key, b.Key); order != 0 {
			return order
		}
		return b.turn - a.turn
	})
	edits := slices.CompactFunc(t.edits, func(a, b edit) bool { return a.Key == b.Key })
	keys := make([]string, len(edits))
	for i, e := range edits {
		keys[i] = e.Key
	}
	err := t.eachBlock(ctx, keys, func(block Block, keys []string) error {
		blocks, err := rewrite(block, edits[:len(keys)])
		edits = edits[len(keys):]
		if len(blocks) > 1 || !bytes.Equal(blocks[0].Data, block.Data) {
			change.Blocks = append(change.Blocks, blocks...)
		}
		return err
	})
	if err != nil {
		return err
	}
	return t.Store.Write(ctx, t.Part, change)
}

// eachBlock visits the blocks that the sorted keys belong in, each with its keys.
func (t *Tx) eachBlock(ctx context.Context, keys []string, visit func(Block, []string) error) error {
	if err := t.load(ctx, keys); err != nil {
		return err
	}
	for len(keys) > 0 {
		i, _ := slices.BinarySearchFunc(t.known, keys[0], func(k known, key string) int { return strings.Compare(k.Last, key) })
		block, n := t.known[i].Block, 1
		for n < len(keys) && keys[n] <= block.Last {
			n++
		}
		if err := visit(block, keys[:n]); err != nil {
			return err
		}
		keys = keys[n:]
	}
	return nil
}

// load reads the blocks of the sorted keys. Neighbours mostly share a block, so it asks for a sample of them first, and
// then for ever more of those that are left: few round trips, and few blocks that are read twice.
func (t *Tx) load(ctx context.Context, keys []string) error {
	keys = slices.Clone(keys)
	for stride := 256; ; stride = max(stride/4, 1) {
		if keys = t.dropKnown(keys); len(keys) == 0 {
			return nil
		}
		stride = min(stride, max(len(keys)/4, 1))
		var ranges []Range
		for i := 0; i < len(keys); i += stride {
			ranges = append(ranges, Range{From: keys[i], Until: beyond, Limit: 1})
		}
		found, err := t.Store.Read(ctx, t.Part, ranges)
		if err != nil {
			return err
		}
		for i, blocks := range found {
			k := known{Block{Last: end}, ranges[i].From}
			if len(blocks) > 0 {
				k.Block = blocks[0]
			}
			if r := (reader{data: k.Data}); r.next() {
				k.low = min(k.low, string(r.key))
			}
			t.known = append(t.known, k)
		}
		slices.SortFunc(t.known, func(a, b known) int { return strings.Compare(a.Last, b.Last) })
		// A write between two reads can give blocks that overlap. Each key then goes to one that it was once in.
		for i := len(t.known) - 2; i >= 0; i-- {
			if above := t.known[i+1]; above.low <= t.known[i].low {
				t.known[i] = above
			}
		}
	}
}

// dropKnown removes those of the sorted keys whose block has been read.
func (t *Tx) dropKnown(keys []string) []string {
	left, blocks := keys[:0], t.known
	for _, key := range keys {
		for len(blocks) > 0 && blocks[0].Last < key {
			blocks = blocks[1:]
		}
		if len(blocks) == 0 || key < blocks[0].low {
			left = append(left, key)
		}
	}
	return left
}
