package historytest

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	pending   = pb.DeliveryState_DELIVERY_STATE_PENDING
	delivered = pb.DeliveryState_DELIVERY_STATE_DELIVERED
	shelved   = pb.DeliveryState_DELIVERY_STATE_SHELVED
	cancelled = pb.DeliveryState_DELIVERY_STATE_CANCELLED
	coalesced = pb.DeliveryState_DELIVERY_STATE_COALESCED

	retention = 24 * time.Hour
	epoch     = "epoch"
	// The test tenants. In a Redis Cluster the first two share a shard.
	acme, globex, initech id.UID = 1<<62 + 2, 1<<62 + 18, 1<<62 + 3
)

// A message adds one EVENTS or ATTEMPTS message to a batch.
type message func(*history.Batch)

// A generator creates random messages from a seed and tracks the deliveries that they should produce.
type generator struct {
	*rand.Rand
	now      time.Time
	seq      uint64
	messages []message
	expected []*expected
	events   []expectedEvent
}

// expected is the model of one delivery, computed without package history.
type expected struct {
	history.Origin
	id      id.ID
	tenant  id.UID
	records []*storedpb.Record
}

func newGenerator(seed uint64) *generator {
	return &generator{Rand: rand.New(rand.NewPCG(seed, 0)), now: time.Now().Add(-12 * time.Hour)}
}

func pick[T any](w *generator, choices ...T) T { return choices[w.IntN(len(choices))] }

func (w *generator) newID() id.ID {
	w.now = w.now.Add(time.Duration(w.IntN(3)) * time.Second)
	created := id.Floor(w.now)
	binary.BigEndian.PutUint64(created[6:], w.Uint64())
	return created
}

func (w *generator) addEntry(owner id.UID, entry *storedpb.Entry) {
	w.seq++
	seq := w.seq
	w.messages = append(w.messages, func(b *history.Batch) {
		b.AddEntry(owner, seq, entry, func(id.UID) bool { return false })
		b.Events.Seq = max(b.Events.Seq, seq)
	})
}

// publish adds an event for the owner's endpoints. For a broadcast, each endpoint belongs to a random tenant.
func (w *generator) publish(
	owner id.UID, eventType, reference string, endpoints ...string,
) (*storedpb.Event, []*expected) {
	eventID := w.newID()
	event := &storedpb.Event{Id: eventID.Bytes(), Type: eventType, Reference: reference, Test: w.IntN(10) == 0}
	for range w.IntN(3) {
		event.Subjects = append(event.Subjects, fmt.Sprint("subject-", w.IntN(5)))
	}
	if w.IntN(5) == 0 {
		event.FilterErrors = []*storedpb.FilterError{{Endpoint: uint64(1 + w.IntN(2))}}
	}
	w.events = append(w.events, expectedEvent{event, owner})
	for i, endpoint := range endpoints {
		target, tenant := &storedpb.Target{Index: uint32(i), EndpointId: endpoint}, owner
		if owner == id.System {
			tenant = pick(w, acme, globex, initech)
			target.Tenant = uint64(tenant)
		}
		target.Endpoint = uint64(endpointUID(tenant, endpoint))
		event.Targets = append(event.Targets, target)
		w.expected = append(w.expected, &expected{id: eventID.WithIndex(uint16(i)), tenant: tenant, Origin: history.Origin{
			Event: eventID, Endpoint: id.UID(target.Endpoint), EndpointID: endpoint, Type: eventType, Reference: reference,
			Test: event.Test, Broadcast: owner == id.System,
		}})
	}
	w.addEntry(owner, &storedpb.Entry{Kind: &storedpb.Entry_Event{Event: event}})
	return event, w.expected[len(w.expected)-len(endpoints):]
}

func endpointUID(tenant id.UID, endpoint string) id.UID {
	return tenant<<8 | id.UID(endpoint[len(endpoint)-1])
}

func (w *generator) replay(of *expected) *expected {
	d := &expected{id: w.newID(), tenant: of.tenant, Origin: of.Origin}
	d.Broadcast = false
	w.expected = append(w.expected, d)
	w.addEntry(d.tenant, &storedpb.Entry{Kind: &storedpb.Entry_ReplayPage{ReplayPage: &storedpb.ReplayPage{
		Tickets: []*storedpb.QueuedDelivery{
			{Delivery: d.id.Bytes(), Event: d.Event.Bytes(), Endpoint: uint64(d.Endpoint)},
		},
		EndpointId: d.EndpointID, Types: []string{d.Type}, References: []string{d.Reference}, Tests: []bool{d.Test},
	}}})
	return d
}

// record adds a record dated the given number of seconds after the delivery's creation. It contains an attempt unless
// status is 0.
func (w *generator) record(d *expected, seconds int, state pb.DeliveryState, status int32) *storedpb.Record {
	r := &storedpb.Record{Delivery: d.id.Bytes(), Time: d.id.Time().UnixNano() + int64(seconds)*1e9, State: state}
	if state == pending {
		r.NextAttemptAt = r.Time + int64(time.Minute)
	}
	if status != 0 {
		r.Attempt = &storedpb.Attempt{StatusCode: status, Duration: w.Int64N(1e9), Trigger: pb.Trigger_TRIGGER_RETRY}
	}
	d.records = append(d.records, r)
	w.seq++
	seq := w.seq
	w.messages = append(w.messages, func(b *history.Batch) {
		b.AddRecords(d.tenant, seq, &storedpb.Records{Records: []*storedpb.Record{r}})
		b.Attempts.Seq = max(b.Attempts.Seq, seq)
	})
	return r
}

func (w *generator) eventType() string { return pick(w, "a.b", "a.*", "' OR 1=1 --") }
func (w *generator) endpoint() string  { return pick(w, "main", "{spare}", "ep_0", "ep_1") }
func (w *generator) reference() string {
	return pick(w, "", "", "\x00", "x", fmt.Sprint("order-", w.IntN(150)))
}

// populate adds random events, replays and records of every kind.
func (w *generator) populate(events int) {
	for range events {
		var endpoints []string
		for range w.IntN(4) {
			endpoints = append(endpoints, w.endpoint())
		}
		_, created := w.publish(pick(w, acme, acme, acme, globex, initech, id.System), w.eventType(), w.reference(),
			endpoints...)
		created = slices.Clone(created)
		if len(w.expected) > 0 && w.IntN(10) == 0 {
			created = append(created, w.replay(pick(w, w.expected...)))
		}
		for _, d := range created {
			for _, second := range w.Perm(900)[:w.IntN(4)] {
				w.record(d, second, pb.DeliveryState(w.IntN(7)), pick[int32](w, 0, 200, 500))
			}
		}
	}
}

// outcome computes the expected state and next attempt time by going through the records in time order.
func (d *expected) outcome() (state pb.DeliveryState, next int64) {
	state, next = pending, d.id.Time().UnixNano()
	for _, r := range d.inOrder() {
		if r.State == delivered || state == pending && r.State != 0 {
			state, next = r.State, r.NextAttemptAt
		}
	}
	return state, next
}

func (d *expected) inOrder() []*storedpb.Record {
	return slices.SortedFunc(slices.Values(d.records), func(a, b *storedpb.Record) int { return int(a.Time - b.Time) })
}

func (d *expected) attempts() []*storedpb.Record {
	return slices.DeleteFunc(d.inOrder(), func(r *storedpb.Record) bool { return r.Attempt == nil })
}

// matching returns the ids that a filter should find, by testing every delivery.
func (w *generator) matching(f history.Filter) []id.ID {
	var ids []id.ID
	for _, d := range w.expected {
		state, _ := d.outcome()
		if (f.Tenant == 0 || f.Tenant == d.tenant) && (f.Event.IsZero() || f.Event == d.Event) &&
			(f.EndpointIDs == nil || slices.Contains(f.EndpointIDs, d.EndpointID)) &&
			(!f.Failing || state != delivered && len(d.attempts()) > 0) &&
			(f.States == nil || slices.Contains(f.States, state)) &&
			(f.Type == "" || f.Type == d.Type) && (f.Reference == "" || f.Reference == d.Reference) &&
			!d.id.Time().Before(f.From) && (f.Until.IsZero() || d.id.Time().Before(f.Until)) {
			ids = append(ids, d.id)
		}
	}
	slices.SortFunc(ids, id.ID.Compare)
	if !f.OldestFirst {
		slices.Reverse(ids)
	}
	return ids
}
