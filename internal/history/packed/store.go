// Package packed keeps an ordered map in a database, as blocks of neighbouring entries.
//
// A row of SQLite costs microseconds, and a member of a Redis sorted set some 115 bytes, however little it holds.
// Most of the history's entries are 20 bytes, and arrive next to each other, so a block shares that cost among many.
//
// A key starts with a letter, and neither a key nor the bound of a span may be a longer form of another key.
package packed

import (
	"context"
	"errors"
)

var (
	// ErrConflict says that a part is no longer as its writer last saw it.
	ErrConflict = errors.New("the history was changed by another writer")
	// ErrDamaged says that what is stored cannot be decoded.
	ErrDamaged = errors.New("the history is damaged")
)

// A Store holds the blocks of one or more parts, which are independent maps. It is safe for concurrent use.
type Store interface {
	// Parts is how many parts there are. It never changes.
	Parts() int
	// Head is what the part's last Change set it to, or empty.
	Head(ctx context.Context, part int) (string, error)
	// Read returns the blocks of each range, all as they were at one moment.
	Read(ctx context.Context, part int, ranges []Range) ([][]Block, error)
	// Write makes the whole change or none of it. It returns ErrConflict unless the head is change.Was.
	Write(ctx context.Context, part int, change Change) error
	// Scrub removes what is left, in the store's files, of all that has been deleted.
	Scrub(ctx context.Context) error
}

// A Block holds the entries whose keys are at most Last, and above the Last of the block before it.
type Block struct {
	Last string
	Data []byte
}

// A Range is the first Limit blocks whose Last is in [From, Until), counted from the top if Back is set.
type Range struct {
	From, Until string
	Back        bool
	Limit       int
}

// A Change is one write to a part.
type Change struct {
	Was, Head string
	Clear     bool    // Every block goes first.
	Blocks    []Block // Each replaces the block with the same Last. One without data only removes it.
}

// Next is the least key that sorts after all those that start with prefix.
func Next(prefix string) string {
	key := []byte(prefix)
	for i := len(key) - 1; i >= 0; i-- {
		if key[i]++; key[i] != 0 {
			return string(key[:i+1])
		}
	}
	return beyond
}
