package packed

import (
	"cmp"
	"encoding/binary"
)

const (
	// blockSize is the target maximum size of a block. With its key, a block just fits a 2 KiB allocation in Redis.
	blockSize = 1900
	// end is the Last of the final block, and beyond sorts after it.
	end, beyond = "\xfe", "\xff"
)

// A reader iterates over the entries of a block. Keys are prefix-compressed. Each entry consists of:
//
//   - the number of bytes that its key shares with the previous key (one byte)
//   - the length of the rest of the key (one byte)
//   - the length of the value (uvarint)
//   - the rest of the key, and then the value
type reader struct {
	data       []byte
	key, value []byte // The current entry. Calling next overwrites key.
	err        error
}

func (r *reader) next() bool {
	if len(r.data) == 0 {
		return false
	}
	if len(r.data) >= 3 {
		shared, rest := int(r.data[0]), int(r.data[1])
		size, n := binary.Uvarint(r.data[2:])
		if left := len(r.data) - 2 - n - rest; n > 0 && shared <= len(r.key) && left >= 0 && size <= uint64(left) {
			data := r.data[2+n:]
			r.key = append(r.key[:shared], data[:rest]...)
			r.value, r.data = data[rest:][:size:size], data[rest+int(size):]
			return true
		}
	}
	r.data, r.err = nil, ErrDamaged
	return false
}

// A builder packs entries into blocks. They must be added in key order.
type builder struct {
	limit  int // The size at which a new block is started, or 0 for no limit.
	blocks []Block
	data   []byte
	key    []byte
}

func (b *builder) add(key, value []byte) {
	if b.limit > 0 && len(b.data) > 0 && (len(b.data) >= b.limit || len(b.data)+len(key)+len(value) > blockSize) {
		b.close(string(b.key))
	}
	shared := 0
	for shared < min(len(key), len(b.key)) && key[shared] == b.key[shared] {
		shared++
	}
	if b.data == nil {
		b.data = make([]byte, 0, blockSize+64)
	}
	b.data = binary.AppendUvarint(append(b.data, byte(shared), byte(len(key)-shared)), uint64(len(value)))
	b.data = append(append(b.data, key[shared:]...), value...)
	b.key = append(b.key[:shared], key[shared:]...)
}

func (b *builder) close(last string) {
	b.blocks = append(b.blocks, Block{last, b.data})
	b.data, b.key = nil, b.key[:0]
}

// rewrite applies sorted edits to a block. It returns a single block, which may be empty, or several blocks of similar
// size if the result exceeds blockSize.
func rewrite(block Block, edits []edit) ([]Block, error) {
	var whole builder
	var scratch []byte
	old := reader{data: block.Data}
	more := old.next()
	for _, e := range edits {
		for ; more && string(old.key) <= e.Key; more = old.next() {
			if string(old.key) != e.Key {
				whole.add(old.key, old.value)
			}
		}
		if e.Value != nil {
			scratch = append(scratch[:0], e.Key...)
			whole.add(scratch, e.Value)
		}
	}
	if more {
		// Each key is encoded relative to the one before it, so the rest of the block can be copied as it is.
		whole.add(old.key, old.value)
		whole.data = append(whole.data, old.data...)
	}
	if len(whole.data) <= blockSize {
		return []Block{{block.Last, whole.data}}, old.err
	}

	split := builder{limit: len(whole.data) / (len(whole.data)/blockSize + 1)}
	all := reader{data: whole.data}
	for all.next() {
		split.add(all.key, all.value)
	}
	split.close(block.Last)
	return split.blocks, cmp.Or(old.err, all.err)
}
