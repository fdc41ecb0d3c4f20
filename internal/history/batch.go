package history

import (
	"cmp"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A Batch collects what the history needs from a series of stream messages, so that Writer.Apply can store it in one
// write per shard. It keeps no payloads or response bodies. The zero value is an empty batch.
type Batch struct {
	Events, Attempts Checkpoint // The last message read from each stream, even if it was skipped.

	events    []eventRow
	creations []creation
	erasures  []erasure
	records   []record
}

// A deliveryRef identifies a delivery and the tenant that owns it.
type deliveryRef struct {
	delivery id.ID
	tenant   id.UID
}

// A creation says that a publish or a replay created a delivery.
type creation struct {
	deliveryRef
	origin Origin
}

// An erasure says that an event's payload was erased. It is used to cancel the deliveries that replays created, because
// the event's tombstone lists only the deliveries created at publish time.
type erasure struct {
	event  id.ID
	cancel Outcome
}

// A record is a state change of a delivery, an attempt, or both.
type record struct {
	deliveryRef
	outcome   Outcome
	attempt   Attempt
	attempted bool
}

// Size returns the number of events, deliveries and records in the batch.
func (b *Batch) Size() int { return len(b.events) + len(b.creations) + len(b.records) }

// AddEntry adds the EVENTS message with sequence seq, which belongs to owner. For a broadcast, it skips the deliveries
// of tenants for which deleted returns true.
func (b *Batch) AddEntry(owner id.UID, seq uint64, entry *storedpb.Entry, deleted func(tenant id.UID) bool) {
	if event := entry.GetEvent(); event != nil {
		b.addEvent(owner, seq, event, deleted)
	}
	page := entry.GetReplayPage()
	for i, queued := range page.GetTickets() {
		origin := Origin{
			Event: id.FromBytes(queued.GetEvent()), Endpoint: id.UID(queued.GetEndpoint()), EndpointID: page.GetEndpointId(),
		}
		if i < len(page.GetOriginals()) {
			origin.ReplayOf = id.FromBytes(page.GetOriginals()[i])
		}
		origin.Test = i < len(page.GetTests()) && page.GetTests()[i]
		if i < min(len(page.GetTypes()), len(page.GetReferences())) {
			origin.Type, origin.Reference = page.GetTypes()[i], page.GetReferences()[i]
		}
		b.creations = append(b.creations, creation{deliveryRef{id.FromBytes(queued.GetDelivery()), owner}, origin})
	}
}

func (b *Batch) addEvent(owner id.UID, seq uint64, event *storedpb.Event, deleted func(id.UID) bool) {
	e := eventRow{Event{id.FromBytes(event.GetId()), owner, seq, event.GetErasedAt() != 0}, termsOf(event)}
	b.events = append(b.events, e)
	cancel := Outcome{
		state: pb.DeliveryState_DELIVERY_STATE_CANCELLED, at: event.GetErasedAt(), Reason: storedpb.Reason_REASON_ERASED,
	}
	if e.Erased {
		b.erasures = append(b.erasures, erasure{e.ID, cancel})
	}
	for _, target := range event.GetTargets() {
		s := deliveryRef{e.ID.WithIndex(uint16(target.GetIndex())), cmp.Or(id.UID(target.GetTenant()), owner)}
		if s.tenant != owner && deleted(s.tenant) {
			continue
		}
		b.creations = append(b.creations, creation{s, Origin{
			Event: e.ID, Endpoint: id.UID(target.GetEndpoint()), EndpointID: target.GetEndpointId(),
			Type: event.GetType(), Reference: event.GetReference(), DeliverAt: event.GetDeliverAt(),
			Test: event.GetTest(), Broadcast: owner == id.System,
		}})
		if e.Erased {
			b.records = append(b.records, record{deliveryRef: s, outcome: cancel})
		}
	}
}

// AddRecords adds the ATTEMPTS message with sequence seq, which belongs to tenant.
func (b *Batch) AddRecords(tenant id.UID, seq uint64, records *storedpb.Records) {
	for i, r := range records.GetRecords() {
		s := deliveryRef{id.FromBytes(r.GetDelivery()), tenant}
		b.records = append(b.records, record{s, outcomeOf(r), Summarise(r, seq, i), r.GetAttempt() != nil})
	}
}

// forShard returns the items of the batch that belong in the shard and are still within the retention period.
func (b *Batch) forShard(h *History, shard packed.Map) *Batch {
	cutoff := h.retentionCutoff()
	belongs := func(tenant id.UID, i id.ID) bool {
		return h.shard(tenant).Shard == shard.Shard && i.Compare(cutoff) >= 0
	}
	return &Batch{
		events:    filtered(b.events, func(e eventRow) bool { return belongs(e.Owner, e.ID) }),
		creations: filtered(b.creations, func(o creation) bool { return belongs(o.tenant, o.delivery) }),
		erasures:  b.erasures,
		records:   filtered(b.records, func(r record) bool { return belongs(r.tenant, r.delivery) }),
	}
}

func filtered[T any](all []T, wanted func(T) bool) []T {
	kept := make([]T, 0, len(all))
	for _, one := range all {
		if wanted(one) {
			kept = append(kept, one)
		}
	}
	return kept
}
