// Package id generates and parses the identifiers that all services use.
//
// An [ID] identifies an event, a delivery or another resource. IDs sort by time, and the API shows them with a
// [Prefix], as in "evt_01JN...". A [UID] is an internal random identifier of a tenant, key or endpoint, and is used in
// NATS subjects and storage keys instead of the name that the user chose.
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

// A Prefix is the start of a formatted ID. It shows which kind of resource the ID identifies.
type Prefix string

// The prefixes.
const (
	Event    Prefix = "evt_"
	Delivery Prefix = "dlv_"
	Attempt  Prefix = "att_"
	Endpoint Prefix = "ep_"
	Key      Prefix = "key_"
	Payload  Prefix = "pay_"
	Replay   Prefix = "rpl_"
	Recovery Prefix = "rec_"
)

// An ID is 48 bits of Unix milliseconds, 64 random bits and a 16-bit index, so IDs sort by time. An event's ID has
// index 0. The deliveries created when it is published have the same ID with other indexes.
type ID [16]byte

// Floor returns the smallest ID in t's millisecond.
func Floor(t time.Time) ID {
	var id ID
	binary.BigEndian.PutUint64(id[:], uint64(min(max(t.UnixMilli(), 0), 1<<48-1))<<16)
	return id
}

// FromBytes returns the ID stored in b, or the zero ID if b has the wrong length.
func FromBytes(b []byte) ID {
	if len(b) != len(ID{}) {
		return ID{}
	}
	return ID(b)
}

// Parse parses the output of Format, and reports whether s is a valid ID with this prefix.
func (p Prefix) Parse(s string) (ID, bool) {
	text, ok := strings.CutPrefix(s, string(p))
	parsed, err := ulid.ParseStrict(text)
	return ID(parsed), ok && err == nil
}

// Format returns id with the prefix, as the API shows it.
func (p Prefix) Format(id ID) string { return string(p) + id.String() }

// String returns the ID as a ULID, without a prefix.
func (id ID) String() string { return ulid.ULID(id).String() }

// Bytes returns the ID in its stored form.
func (id ID) Bytes() []byte { return id[:] }

// IsZero reports whether id is the zero ID, which identifies nothing.
func (id ID) IsZero() bool { return id == ID{} }

// Time returns the time at which the ID was generated, to the millisecond.
func (id ID) Time() time.Time {
	return time.UnixMilli(int64(binary.BigEndian.Uint64(id[:]) >> 16)).UTC()
}

// WithIndex returns a copy of id with the given index.
func (id ID) WithIndex(index uint16) ID {
	binary.BigEndian.PutUint16(id[14:], index)
	return id
}

// Compare orders ids by time.
func (id ID) Compare(other ID) int { return bytes.Compare(id[:], other[:]) }

// A Source generates increasing IDs, even within one millisecond. The zero value is ready to use.
type Source struct {
	mu   sync.Mutex
	last ID
}

// New returns a new ID with the given time and index 0.
func (s *Source) New(now time.Time) ID { return s.Series(now, 1)[0] }

// Series returns n new IDs with the given time. They are in increasing order even if there are concurrent callers.
func (s *Source) Series(now time.Time, n int) []ID {
	ids := make([]ID, n)
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range ids {
		id := Floor(now)
		_, _ = rand.Read(id[6:14]) // It never fails.
		id[6] &= 0x7f              // Clear the top bit, so that later increments do not overflow.
		if bytes.Equal(id[:6], s.last[:6]) {
			step := 1 + binary.BigEndian.Uint64(id[6:])>>15
			binary.BigEndian.PutUint64(id[6:], binary.BigEndian.Uint64(s.last[6:])+step)
		}
		ids[i], s.last = id, id
	}
	return ids
}
