package history

import (
	"cmp"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A Batch is what the history needs of some messages. It keeps no payload and no response body. The zero value is ready.
type Batch struct {
	Events, Attempts Checkpoint // How far the streams have been read, skipped messages included.

	events   []Event
	openings []opening
	erasures []erasure
	records  []record
}

// A subject is the delivery that something is about.
type subject struct {
	delivery id.ID
	tenant   id.UID
}

type opening struct {
	subject
	origin Origin
}

// An erasure cancels the replays of an event. Its tombstone lists only the deliveries that publishing made.
type erasure struct {
	event  id.ID
	cancel Outcome
}

type record struct {
	subject
	outcome   Outcome
	attempt   Attempt
	attempted bool
}

// Size is how many events, deliveries and records the batch holds.
func (b *Batch) Size() int { return len(b.events) + len(b.openings) + len(b.records) }

// AddEntry adds the owner's message seq of EVENTS. Of a broadcast it leaves out the tenants that are gone.
func (b *Batch) AddEntry(owner id.UID, seq uint64, entry *storedpb.Entry, gone func(tenant id.UID) bool) {
	if event := entry.GetEvent(); event != nil {
		b.addEvent(owner, seq, event, gone)
	}
	page := entry.GetReplayPage()
	for i, ticket := range page.GetTickets() {
		origin := Origin{Event: id.FromBytes(ticket.GetEvent()), Endpoint: id.UID(ticket.GetEndpoint()), EndpointID: page.GetEndpointId()}
		if i < min(len(page.GetTypes()), len(page.GetReferences())) {
			origin.Type, origin.Reference = page.GetTypes()[i], page.GetReferences()[i]
		}
		b.openings = append(b.openings, opening{subject{id.FromBytes(ticket.GetDelivery()), owner}, origin})
	}
}

func (b *Batch) addEvent(owner id.UID, seq uint64, event *storedpb.Event, gone func(id.UID) bool) {
	e := Event{id.FromBytes(event.GetId()), owner, seq, event.GetErasedAt() != 0}
	b.events = append(b.events, e)
	cancel := Outcome{state: pb.DeliveryState_DELIVERY_STATE_CANCELLED, at: event.GetErasedAt(), Reason: storedpb.Reason_REASON_ERASED}
	if e.Erased {
		b.erasures = append(b.erasures, erasure{e.ID, cancel})
	}
	for _, target := range event.GetTargets() {
		s := subject{e.ID.WithIndex(uint16(target.GetIndex())), cmp.Or(id.UID(target.GetTenant()), owner)}
		if s.tenant != owner && gone(s.tenant) {
			continue
		}
		b.openings = append(b.openings, opening{s, Origin{
			e.ID, id.UID(target.GetEndpoint()), target.GetEndpointId(), event.GetType(), event.GetReference(), event.GetDeliverAt(),
		}})
		if e.Erased {
			b.records = append(b.records, record{subject: s, outcome: cancel})
		}
	}
}

// AddRecords adds the tenant's message seq of ATTEMPTS.
func (b *Batch) AddRecords(tenant id.UID, seq uint64, records *storedpb.Records) {
	for i, r := range records.GetRecords() {
		s := subject{id.FromBytes(r.GetDelivery()), tenant}
		b.records = append(b.records, record{s, outcomeOf(r), Summarise(r, seq, i), r.GetAttempt() != nil})
	}
}

// share is what belongs in one part, less what is past the retention.
func (b *Batch) share(h *History, part packed.Map) *Batch {
	horizon := h.horizon()
	belongs := func(tenant id.UID, i id.ID) bool { return h.part(tenant).Part == part.Part && i.Compare(horizon) >= 0 }
	return &Batch{
		events:   keep(b.events, func(e Event) bool { return belongs(e.Owner, e.ID) }),
		openings: keep(b.openings, func(o opening) bool { return belongs(o.tenant, o.delivery) }),
		erasures: b.erasures,
		records:  keep(b.records, func(r record) bool { return belongs(r.tenant, r.delivery) }),
	}
}

func keep[T any](all []T, wanted func(T) bool) []T {
	kept := make([]T, 0, len(all))
	for _, one := range all {
		if wanted(one) {
			kept = append(kept, one)
		}
	}
	return kept
}
