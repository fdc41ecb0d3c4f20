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
	// The tenants. In a Cluster the first two share a part.
	acme, globex, initech id.UID = 1<<62 + 2, 1<<62 + 18, 1<<62 + 3
)

// A message is one of EVENTS or of ATTEMPTS.
type message func(*history.Batch)

// A world makes up messages from a seed, and keeps a plain account of what they should come to.
type world struct {
	*rand.Rand
	now      time.Time
	seq      uint64
	messages []message
	expected []*expected
}

// expected is what is known of a delivery without a fold.
type expected struct {
	history.Origin
	id      id.ID
	tenant  id.UID
	records []*storedpb.Record
}

func newWorld(seed uint64) *world {
	return &world{Rand: rand.New(rand.NewPCG(seed, 0)), now: time.Now().Add(-12 * time.Hour)}
}

func pick[T any](w *world, choices ...T) T { return choices[w.IntN(len(choices))] }

func (w *world) newID() id.ID {
	w.now = w.now.Add(time.Duration(w.IntN(3)) * time.Second)
	made := id.Floor(w.now)
	binary.BigEndian.PutUint64(made[6:], w.Uint64())
	return made
}

func (w *world) addEntry(owner id.UID, entry *storedpb.Entry) {
	w.seq++
	seq := w.seq
	w.messages = append(w.messages, func(b *history.Batch) {
		b.AddEntry(owner, seq, entry, func(id.UID) bool { return false })
		b.Events.Seq = max(b.Events.Seq, seq)
	})
}

// publish adds an event to the endpoints of the owner's, or for a broadcast of any tenant's.
func (w *world) publish(owner id.UID, eventType, reference string, endpoints ...string) (*storedpb.Event, []*expected) {
	eventID := w.newID()
	event := &storedpb.Event{Id: eventID.Bytes(), Type: eventType, Reference: reference}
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
		}})
	}
	w.addEntry(owner, &storedpb.Entry{Kind: &storedpb.Entry_Event{Event: event}})
	return event, w.expected[len(w.expected)-len(endpoints):]
}

func endpointUID(tenant id.UID, endpoint string) id.UID {
	return tenant<<8 | id.UID(endpoint[len(endpoint)-1])
}

func (w *world) replay(of *expected) *expected {
	d := &expected{id: w.newID(), tenant: of.tenant, Origin: of.Origin}
	w.expected = append(w.expected, d)
	w.addEntry(d.tenant, &storedpb.Entry{Kind: &storedpb.Entry_ReplayPage{ReplayPage: &storedpb.ReplayPage{
		Tickets:    []*storedpb.QueuedDelivery{{Delivery: d.id.Bytes(), Event: d.Event.Bytes(), Endpoint: uint64(d.Endpoint)}},
		EndpointId: d.EndpointID, Types: []string{d.Type}, References: []string{d.Reference},
	}}})
	return d
}

// record adds a record of some seconds after the delivery was made. It holds an attempt unless status is 0.
func (w *world) record(d *expected, seconds int, state pb.DeliveryState, status int32) *storedpb.Record {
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

func (w *world) eventType() string { return pick(w, "a.b", "a.*", "' OR 1=1 --") }
func (w *world) endpoint() string  { return pick(w, "main", "{spare}", "ep_0", "ep_1") }
func (w *world) reference() string {
	return pick(w, "", "", "\x00", "x", fmt.Sprint("order-", w.IntN(150)))
}

// populate adds events of every sort, with records of every sort.
func (w *world) populate(events int) {
	for range events {
		var endpoints []string
		for range w.IntN(4) {
			endpoints = append(endpoints, w.endpoint())
		}
		_, made := w.publish(pick(w, acme, acme, acme, globex, initech, id.System), w.eventType(), w.reference(), endpoints...)
		made = slices.Clone(made)
		if len(w.expected) > 0 && w.IntN(10) == 0 {
			made = append(made, w.replay(pick(w, w.expected...)))
		}
		for _, d := range made {
			for _, second := range w.Perm(900)[:w.IntN(4)] {
				w.record(d, second, pb.DeliveryState(w.IntN(7)), pick[int32](w, 0, 200, 500))
			}
		}
	}
}

// outcome works out the state and the next attempt the plain way: by going through the records in order of time.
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

// choose lists what a filter should find, by looking at everything.
func (w *world) choose(f history.Filter) []id.ID {
	var ids []id.ID
	for _, d := range w.expected {
		state, _ := d.outcome()
		if (f.Tenant == 0 || f.Tenant == d.tenant) && (f.Event.IsZero() || f.Event == d.Event) &&
			(f.EndpointIDs == nil || slices.Contains(f.EndpointIDs, d.EndpointID)) &&
			(f.States == nil || slices.Contains(f.States, state)) &&
			(f.Type == "" || f.Type == d.Type) && (f.Reference == "" || f.Reference == d.Reference) &&
			!d.id.Time().Before(f.From) && (f.Until.IsZero() || d.id.Time().Before(f.Until)) {
			ids = append(ids, d.id)
		}
	}
	if slices.SortFunc(ids, id.ID.Compare); !f.OldestFirst {
		slices.Reverse(ids)
	}
	return ids
}
