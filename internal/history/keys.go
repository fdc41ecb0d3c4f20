package history

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// The tables. A key is its table's letter and fields of fixed width, so text goes in as a hash, and whoever finds a
// delivery through one checks the text on its row. Tenant 0 is all the tenants of a part, and endpoint 0 all of a tenant's.
const (
	deliveries  table = 'd' // delivery → Delivery
	attempts    table = 'a' // delivery, time → Attempt
	events      table = 'e' // event → Event
	tenants     table = 'w' // tenant
	eventsOf    table = 'o' // tenant, event
	byState     table = 's' // tenant or 0, state, delivery
	byType      table = 't' // tenant or 0, type, state, delivery
	byEndpoint  table = 'p' // endpoint's id, tenant, state, delivery → marks
	byReference table = 'r' // reference, delivery → marks
	replaysOf   table = 'v' // event, delivery
	backlogs    table = 'n' // tenant or 0, endpoint or 0 → Tally of pending deliveries
	buckets     table = 'b' // tenant or 0, endpoint or 0, time → Tally of attempts
)

type table byte

// A key is built field by field, as a value, so that building one allocates nothing.
type key struct {
	bytes [48]byte
	size  int
}

func (t table) key() key           { return key{[48]byte{byte(t)}, 1} }
func (t table) id(i id.ID) key     { return t.key().id(i) }
func (t table) uid(uid id.UID) key { return t.key().number(uint64(uid)) }
func (t table) text(s string) key  { return t.key().text(s) }
func (k key) uid(uid id.UID) key   { return k.number(uint64(uid)) }
func (k key) text(s string) key    { return k.number(xxhash.Sum64String(s)) }
func (k key) time(nanos int64) key { return k.number(uint64(nanos)) }
func (k key) span() packed.Span    { return packed.Prefix(k.String()) }
func (k key) String() string       { return string(k.bytes[:k.size]) }

func (k key) id(i id.ID) key {
	k.size += copy(k.bytes[k.size:], i[:])
	return k
}

func (k key) number(n uint64) key {
	binary.BigEndian.PutUint64(k.bytes[k.size:], n)
	k.size += 8
	return k
}

func (k key) state(state pb.DeliveryState) key {
	k.bytes[k.size] = byte(state)
	k.size++
	return k
}

// reference hashes all but the last two bytes, so that references which count upwards share a block.
func (k key) reference(s string) key {
	stem := max(len(s)-2, 0)
	k = k.text(s[:stem])
	copy(k.bytes[k.size-2:], s[stem:])
	return k
}

// lastID and lastNumber read the final field of a key.
func lastID(key string) id.ID { return id.FromBytes([]byte(key[max(len(key)-len(id.ID{}), 0):])) }

func lastNumber(key string) uint64 {
	var field [8]byte
	copy(field[:], key[max(len(key)-len(field), 0):])
	return binary.BigEndian.Uint64(field[:])
}

// marks are two bytes each of a delivery's type, endpoint and tenant. With them an index can pass over most of what
// another filter would refuse, without reading the rows.
type marks struct{ eventType, endpoint, tenant uint16 }

func mark(s string) uint16 { return uint16(xxhash.Sum64String(s)) }

func (m marks) encode() []byte {
	b := binary.BigEndian.AppendUint16(make([]byte, 0, 6), m.eventType)
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(b, m.endpoint), m.tenant)
}

func decodeMarks(b []byte) (marks, bool) {
	if len(b) != 6 {
		return marks{}, false
	}
	return marks{binary.BigEndian.Uint16(b), binary.BigEndian.Uint16(b[2:]), binary.BigEndian.Uint16(b[4:])}, true
}

// stateEntries visits the index entries that move with d's state. Until its origin is known it has just one, by which
// its tenant's erasure finds it.
func (d *Delivery) stateEntries(visit func(key, []byte)) {
	state := d.State()
	visit(byState.uid(d.Tenant).state(state).id(d.ID), nil)
	if d.known() {
		visit(byState.uid(AllTenants).state(state).id(d.ID), nil)
		visit(byType.uid(d.Tenant).text(d.Type).state(state).id(d.ID), nil)
		visit(byType.uid(AllTenants).text(d.Type).state(state).id(d.ID), nil)
		visit(byEndpoint.text(d.EndpointID).uid(d.Tenant).state(state).id(d.ID), d.marks())
	}
}

// originEntries visits the index entries that d's origin gives it for good.
func (d *Delivery) originEntries(visit func(key, []byte)) {
	if d.Reference != "" {
		visit(byReference.key().reference(d.Reference).id(d.ID), d.marks())
	}
	if d.replayed() {
		visit(replaysOf.id(d.Event).id(d.ID), nil)
	}
}

func (d *Delivery) replayed() bool { return d.known() && d.Event != d.ID.WithIndex(0) }

func (d *Delivery) marks() []byte {
	return marks{mark(d.Type), mark(d.EndpointID), uint16(d.Tenant)}.encode()
}
