// Package packed stores an ordered key-value map in a database as blocks of adjacent, prefix-compressed entries.
// Package history reads it through Map and writes it through Tx. Packages sqlite, redis and postgres implement Store,
// which holds the blocks.
//
// The entries are packed because most are about 20 bytes and are written next to each other, while a row in SQLite
// costs microseconds and a member of a Redis sorted set costs about 115 bytes, however small it is. A block spreads
// that cost over many entries.
//
// No library replaces this package. Embedded stores such as Pebble, Badger and bbolt manage their own local files, so
// they cannot keep the history in a Redis that several processes share. Sorted-table libraries write immutable files,
// whereas these blocks are updated and split individually, in one compare-and-set with the head.
//
// Every key must start with a letter, and no key may be a proper prefix of another key or of a span's bound.
package packed

import (
	"context"
	"errors"
)

var (
	// ErrConflict is returned when a shard has changed since its writer last saw it.
	ErrConflict = errors.New("the history was changed by another writer")
	// ErrDamaged is returned when stored data cannot be decoded.
	ErrDamaged = errors.New("the history is damaged")
)

// A Store holds the blocks of one or more shards, each of which is an independent map. It is safe for concurrent use.
type Store interface {
	// Shards returns the number of shards, which never changes.
	Shards() int
	// Head returns the head that the shard's last Change set, or "" if there was none.
	Head(ctx context.Context, shard int) (string, error)
	// Read returns the blocks of each range, all from one snapshot.
	Read(ctx context.Context, shard int, ranges []Range) ([][]Block, error)
	// Write applies the change atomically. It returns ErrConflict unless the current head is change.OldHead.
	Write(ctx context.Context, shard int, change Change) error
	// Scrub removes all remnants of deleted data from the store's files.
	Scrub(ctx context.Context) error
}

// A Block holds the entries whose keys are greater than the previous block's Last and at most its own Last.
type Block struct {
	Last string
	Data []byte
}

// A Range selects the first Limit blocks whose Last is in [From, Until), in descending order if Reverse is set.
type Range struct {
	From, Until string
	Reverse     bool
	Limit       int
}

// A Change is one atomic write to a shard. It replaces the head OldHead with Head.
type Change struct {
	OldHead, Head string
	Clear         bool    // Delete all existing blocks first.
	Blocks        []Block // Each replaces the block with the same Last, or deletes it if Data is empty.
}

// Next returns the smallest key that sorts after every key that starts with prefix.
func Next(prefix string) string {
	key := []byte(prefix)
	for i := len(key) - 1; i >= 0; i-- {
		key[i]++
		if key[i] != 0 {
			return string(key[:i+1])
		}
	}
	return beyond
}
