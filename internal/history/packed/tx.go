package packed

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
)

// A Tx is an optimistic transaction on a Map. It buffers edits and caches the blocks that it has read. It takes no
// lock; instead, Commit fails if another writer has written in the meantime.
type Tx struct {
	Map
	loaded []loadedBlock // Sorted by Last.
	edits  []edit
}

// An edit sets a key, or deletes it if the value is nil.
type edit struct {
	Entry
	order int // Of two edits of one key, the one with the higher order wins.
}

// A loadedBlock is a cached block. Every key from low to its Last is known to belong in it.
type loadedBlock struct {
	Block
	low string
}

// Begin starts a transaction. A transaction that only reads does not have to be committed or closed.
func (m Map) Begin() *Tx { return &Tx{Map: m} }

// Grow makes room for n more edits.
func (t *Tx) Grow(n int) { t.edits = slices.Grow(t.edits, n) }

// Put sets a key. The caller must not modify value afterwards.
func (t *Tx) Put(key string, value []byte) {
	if value == nil {
		value = []byte{}
	}
	t.edits = append(t.edits, edit{Entry{key, value}, len(t.edits)})
}

// Delete removes a key, if it is there.
func (t *Tx) Delete(key string) { t.edits = append(t.edits, edit{Entry{key, nil}, len(t.edits)}) }

// Get returns the stored values of the keys, omitting keys that do not exist. Like Scan, it does not see the
// transaction's own edits.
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

// Commit stores the edits and replaces oldHead with head. It returns ErrConflict if the stored head is not oldHead.
func (t *Tx) Commit(ctx context.Context, oldHead, head string) error {
	change := Change{OldHead: oldHead, Head: head}
	slices.SortFunc(t.edits, func(a, b edit) int {
		if byKey := strings.Compare(a.Key, b.Key); byKey != 0 {
			return byKey
		}
		return b.order - a.order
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
	return t.Store.Write(ctx, t.Shard, change)
}

// eachBlock calls visit for each block in which some of the sorted keys belong, passing those keys.
func (t *Tx) eachBlock(ctx context.Context, keys []string, visit func(Block, []string) error) error {
	if err := t.load(ctx, keys); err != nil {
		return err
	}
	for len(keys) > 0 {
		i, _ := slices.BinarySearchFunc(t.loaded, keys[0], func(k loadedBlock, key string) int {
			return strings.Compare(k.Last, key)
		})
		block, n := t.loaded[i].Block, 1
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

// load reads and caches the blocks of the sorted keys. Adjacent keys usually share a block, so it first requests a
// sparse sample of the keys and then ever denser samples of those still missing. This needs few round trips and rarely
// reads a block twice.
func (t *Tx) load(ctx context.Context, keys []string) error {
	keys = slices.Clone(keys)
	for stride := 256; ; stride = max(stride/4, 1) {
		keys = t.dropLoaded(keys)
		if len(keys) == 0 {
			return nil
		}
		stride = min(stride, max(len(keys)/4, 1))
		var ranges []Range
		for i := 0; i < len(keys); i += stride {
			ranges = append(ranges, Range{From: keys[i], Until: beyond, Limit: 1})
		}
		found, err := t.Store.Read(ctx, t.Shard, ranges)
		if err != nil {
			return fmt.Errorf("read blocks: %w", err)
		}
		for i, blocks := range found {
			k := loadedBlock{Block{Last: end}, ranges[i].From}
			if len(blocks) > 0 {
				k.Block = blocks[0]
			}
			if r := (reader{data: k.Data}); r.next() {
				k.low = min(k.low, string(r.key))
			}
			t.loaded = append(t.loaded, k)
		}
		slices.SortFunc(t.loaded, func(a, b loadedBlock) int { return strings.Compare(a.Last, b.Last) })
		// A write between two reads can produce overlapping blocks. Assign each key to a block that once held it.
		for i := len(t.loaded) - 2; i >= 0; i-- {
			if above := t.loaded[i+1]; above.low <= t.loaded[i].low {
				t.loaded[i] = above
			}
		}
	}
}

// dropLoaded returns the sorted keys without those whose block is already cached. It modifies keys.
func (t *Tx) dropLoaded(keys []string) []string {
	left, blocks := keys[:0], t.loaded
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
