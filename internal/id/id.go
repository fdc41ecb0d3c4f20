// Package id makes and reads the names that the server gives to things.
package id

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"strings"
	"sync"
	"time"

	"github.com/oklog/ulid/v2"
)

// A Prefix says what an id names.
type Prefix string

// The prefixes.
const (
	Event    Prefix = "evt_"
	Delivery Prefix = "dlv_"
	Endpoint Prefix = "ep_"
	Key      Prefix = "key_"
	Payload  Prefix = "pay_"
	Replay   Prefix = "rpl_"
)

// An ID is 48 bits of Unix milliseconds, 64 random bits and a 16-bit index, so ids sort by time.
// An event's index is 0, and the deliveries that publishing it makes differ from it in the index alone.
type ID [16]byte

// Floor is the least id of t's millisecond.
func Floor(t time.Time) ID {
	var id ID
	binary.BigEndian.PutUint64(id[:], uint64(min(max(t.UnixMilli(), 0), 1<<48-1))<<16)
	return id
}

// FromBytes is the id stored as b, or the zero id if b is not one.
func FromBytes(b []byte) ID {
	if len(b) != len(ID{}) {
		return ID{}
	}
	return ID(b)
}

// Parse reads what Format wrote.
func (p Prefix) Parse(s string) (ID, bool) {
	text, ok := strings.CutPrefix(s, string(p))
	parsed, err := ulid.ParseStrict(text)
	return ID(parsed), ok && err == nil
}

// Format spells id as the API shows it.
func (p Prefix) Format(id ID) string { return string(p) + id.String() }

// String is the id without a prefix.
func (id ID) String() string { return ulid.ULID(id).String() }

// Bytes is the id as it is stored.
func (id ID) Bytes() []byte { return id[:] }

// IsZero reports whether id names nothing.
func (id ID) IsZero() bool { return id == ID{} }

// Time is when the id was made, to the millisecond.
func (id ID) Time() time.Time {
	return time.UnixMilli(int64(binary.BigEndian.Uint64(id[:]) >> 16)).UTC()
}

// WithIndex is id with another index.
func (id ID) WithIndex(index uint16) ID {
	binary.BigEndian.PutUint16(id[14:], index)
	return id
}

// Compare orders ids by time.
func (id ID) Compare(other ID) int { return bytes.Compare(id[:], other[:]) }

// A Source makes ids that rise, within one millisecond too. The zero value is ready.
type Source struct {
	mu   sync.Mutex
	last ID
}

// New is a fresh id of the time now, with index 0.
func (s *Source) New(now time.Time) ID { return s.Series(now, 1)[0] }

// Series is n fresh ids of the time now, which rise whatever other callers ask for meanwhile.
func (s *Source) Series(now time.Time, n int) []ID {
	ids := make([]ID, n)
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range ids {
		id := Floor(now)
		_, _ = rand.Read(id[6:14]) // It never fails.
		id[6] &= 0x7f              // Leaves room to rise.
		if bytes.Equal(id[:6], s.last[:6]) {
			step := 1 + binary.BigEndian.Uint64(id[6:])>>15
			binary.BigEndian.PutUint64(id[6:], binary.BigEndian.Uint64(s.last[6:])+step)
		}
		ids[i], s.last = id, id
	}
	return ids
}
