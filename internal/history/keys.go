package history

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// The tables of the ordered map. A key is the table's letter followed by fixed-width fields. Text fields are stored as
// hashes, so a reader that finds a delivery through one must compare the text on the delivery's row. Tenant 0 means all
// tenants of the shard, and endpoint 0 means all endpoints of the tenant.
const (
	deliveries  table = 'd' // delivery → Delivery
	attempts    table = 'a' // delivery, time → Attempt
	events      table = 'e' // event → Event
	tenants     table = 'w' // tenant
	eventsOf    table = 'o' // tenant, event
	byState     table = 's' // tenant or 0, state, delivery
	byType      table = 't' // tenant or 0, type, state, delivery
	byEndpoint  table = 'p' // endpoint id, tenant, state, delivery → fingerprint
	byReference table = 'r' // reference, delivery → fingerprint
	replaysOf   table = 'v' // event, delivery
	backlogs    table = 'n' // tenant or 0, endpoint or 0 → Totals of pending deliveries
	buckets     table = 'b' // tenant or 0, endpoint or 0, time → Totals of attempts
)

type table byte

// A key is built by appending fields. It is a value type so that building one does not allocate.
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

// reference appends a hash of all but the last two bytes of s, ending in those two bytes. Sequential references such as
// order numbers therefore get adjacent keys and share a block.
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

// A fingerprint holds 16 bits each of a delivery's type, endpoint and tenant. It is stored in index entries so that a
// query with several filters can skip most non-matching deliveries without reading their rows.
type fingerprint struct{ eventType, endpoint, tenant uint16 }

func shortHash(s string) uint16 { return uint16(xxhash.Sum64String(s)) }

func (m fingerprint) encode() []byte {
	b := binary.BigEndian.AppendUint16(make([]byte, 0, 6), m.eventType)
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(b, m.endpoint), m.tenant)
}

func decodeFingerprint(b []byte) (fingerprint, bool) {
	if len(b) != 6 {
		return fingerprint{}, false
	}
	return fingerprint{binary.BigEndian.Uint16(b), binary.BigEndian.Uint16(b[2:]), binary.BigEndian.Uint16(b[4:])}, true
}

// stateEntries calls visit for each index entry whose key contains d's state. A delivery without an origin has only one
// such entry, which Writer.Erase needs in order to find it.
func (d *Delivery) stateEntries(visit func(key, []byte)) {
	state := d.State()
	visit(byState.uid(d.Tenant).state(state).id(d.ID), nil)
	if d.hasOrigin() {
		visit(byState.uid(AllTenants).state(state).id(d.ID), nil)
		visit(byType.uid(d.Tenant).text(d.Type).state(state).id(d.ID), nil)
		visit(byType.uid(AllTenants).text(d.Type).state(state).id(d.ID), nil)
		visit(byEndpoint.text(d.EndpointID).uid(d.Tenant).state(state).id(d.ID), d.encodedFingerprint())
	}
}

// originEntries calls visit for each index entry that depends only on d's origin and so never changes.
func (d *Delivery) originEntries(visit func(key, []byte)) {
	if d.Reference != "" {
		visit(byReference.key().reference(d.Reference).id(d.ID), d.encodedFingerprint())
	}
	if d.replayed() {
		visit(replaysOf.id(d.Event).id(d.ID), nil)
	}
}

func (d *Delivery) replayed() bool { return d.hasOrigin() && d.Event != d.ID.WithIndex(0) }

func (d *Delivery) encodedFingerprint() []byte {
	return fingerprint{shortHash(d.Type), shortHash(d.EndpointID), uint16(d.Tenant)}.encode()
}
