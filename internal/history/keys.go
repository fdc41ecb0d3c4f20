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
	attempts    table = 'a' // delivery, time → Attempt, if the delivery has several. Its row holds the last one.
	events      table = 'e' // event → eventRow
	tenants     table = 'w' // tenant
	eventsOf    table = 'o' // tenant, event
	byState     table = 's' // tenant or 0, state, delivery
	byType      table = 't' // tenant or 0, type, state, delivery
	byEndpoint  table = 'p' // endpoint id, tenant, state, delivery → fingerprint
	byReference table = 'r' // reference, delivery → fingerprint
	replaysOf   table = 'v' // event, delivery
	backlogs    table = 'n' // tenant or 0, endpoint or 0 → Totals of pending deliveries
	buckets     table = 'b' // tenant or 0, endpoint or 0, time → Totals of attempts
	tenantHours table = 'h' // time, tenant → Totals of attempts, without durations
	attemptsOf  table = 'q' // endpoint, succeeded, time, second half of the delivery → its first half

	eventsByType        table = 'T' // type, tenant or 0, event
	unmatchedEvents     table = 'U' // 0, tenant or 0, event → fingerprint
	eventsByReference   table = 'R' // reference, tenant, event → fingerprint
	eventsBySubject     table = 'S' // subject, tenant, event → fingerprint
	eventsByFilterError table = 'F' // endpoint, tenant, event → fingerprint
	receivedBroadcasts  table = 'B' // tenant, type or "", event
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

// state appends a delivery's state. Failing deliveries get a value of their own, so that they can be listed without
// reading those that have not been tried.
func (k key) state(state pb.DeliveryState, failing bool) key {
	k = k.bool(failing)
	k.bytes[k.size-1] |= byte(state) << 1
	return k
}

func (k key) bool(b bool) key {
	if b {
		k.bytes[k.size] = 1
	}
	k.size++
	return k
}

func (k key) reference(s string) key { return k.number(referenceHash(s)) }

// referenceHash returns a hash of all but the last two bytes of s, ending in those two bytes. Sequential references
// such as order numbers therefore get adjacent keys and share a block.
func referenceHash(s string) uint64 {
	stem := max(len(s)-2, 0)
	var hash [8]byte
	binary.BigEndian.PutUint64(hash[:], xxhash.Sum64String(s[:stem]))
	copy(hash[6:], s[stem:])
	return binary.BigEndian.Uint64(hash[:])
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

// encodeTypeFingerprint encodes a fingerprint that has only a type, as that of an event does.
func encodeTypeFingerprint(eventType uint16) []byte {
	return binary.BigEndian.AppendUint16(nil, eventType)
}

func decodeFingerprint(b []byte) (fingerprint, bool) {
	if len(b) == 2 {
		return fingerprint{eventType: binary.BigEndian.Uint16(b)}, true
	}
	if len(b) != 6 {
		return fingerprint{}, false
	}
	return fingerprint{binary.BigEndian.Uint16(b), binary.BigEndian.Uint16(b[2:]), binary.BigEndian.Uint16(b[4:])}, true
}

// stateEntries calls visit for each index entry whose key contains d's state. A delivery without an origin has only one
// such entry, which Writer.Erase needs in order to find it.
func (d *Delivery) stateEntries(visit func(key, []byte)) {
	state, failing := d.State(), d.failing()
	visit(byState.uid(d.Tenant).state(state, failing).id(d.ID), nil)
	if d.hasOrigin() {
		visit(byState.uid(AllTenants).state(state, failing).id(d.ID), nil)
		visit(byType.uid(d.Tenant).text(d.Type).state(state, failing).id(d.ID), nil)
		visit(byType.uid(AllTenants).text(d.Type).state(state, failing).id(d.ID), nil)
		visit(byEndpoint.text(d.EndpointID).uid(d.Tenant).state(state, failing).id(d.ID), d.encodedFingerprint())
	}
}

// originEntries calls visit for each index entry that depends only on d's origin and so never changes.
func (d *Delivery) originEntries(visit func(key, []byte)) {
	if d.Reference != "" {
		visit(byReference.key().reference(d.Reference).id(d.ID), d.encodedFingerprint())
	}
	if d.Broadcast { // The tenant's deliveries of one broadcast share these entries, and are removed together.
		visit(receivedBroadcasts.uid(d.Tenant).text("").id(d.Event), nil)
		visit(receivedBroadcasts.uid(d.Tenant).text(d.Type).id(d.Event), nil)
	}
	if d.replayed() {
		visit(replaysOf.id(d.Event).id(d.ID), nil)
	}
}

func (d *Delivery) replayed() bool { return d.hasOrigin() && d.Event != d.ID.WithIndex(0) }

func (d *Delivery) encodedFingerprint() []byte {
	return fingerprint{shortHash(d.Type), shortHash(d.EndpointID), uint16(d.Tenant)}.encode()
}
