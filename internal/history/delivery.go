package history

import (
	"cmp"
	"time"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A Delivery is the state of one delivery, derived from the streams. The methods that update it do no I/O and give the
// same result in any order. Times are Unix nanoseconds, as in the streams.
type Delivery struct {
	ID     id.ID
	Tenant id.UID
	Origin
	Outcome
	Attempts int
	Last     Attempt // The most recent attempt.
}

// An Origin holds the fields that come from the EVENTS message that created the delivery. It is zero if only ATTEMPTS
// records of the delivery have been applied so far.
type Origin struct {
	Event      id.ID
	Endpoint   id.UID
	EndpointID string
	Type       string
	Reference  string
	DeliverAt  int64
	ReplayOf   id.ID // The delivery from which a replay created this one.
	Test       bool  // The event is a test event.
	Broadcast  bool  // Publishing a broadcast created it. This is false for a replay of one.
}

// An Outcome holds the fields of the record that determines a delivery's state. It is zero until such a record is
// applied. For a coalesced delivery, CoalescedInto is the delivery that was sent in its place.
type Outcome struct {
	state         pb.DeliveryState
	at            int64
	next          int64
	Reason        storedpb.Reason
	CoalescedInto id.ID
	// Plan identifies the retry plan that the outcome belongs to. It is 0 for the original plan, and higher after each
	// recovery.
	Plan uint64
}

// An Attempt summarises one HTTP request and says where its full record is stored.
type Attempt struct {
	Time       int64
	Duration   time.Duration
	StatusCode int32
	Error      pb.ErrorKind
	Trigger    pb.Trigger
	Succeeded  bool
	Seq        uint64 // The sequence of its message in ATTEMPTS.
	Index      int    // Its index among the records of that message.
}

// Summarise returns the summary of the attempt in record, which is at index in the ATTEMPTS message seq.
func Summarise(record *storedpb.Record, seq uint64, index int) Attempt {
	attempt := record.GetAttempt()
	return Attempt{
		Time:       record.GetTime(),
		Duration:   time.Duration(attempt.GetDuration()),
		StatusCode: attempt.GetStatusCode(),
		Error:      attempt.GetError().GetKind(),
		Trigger:    attempt.GetTrigger(),
		Succeeded:  record.GetState() == pb.DeliveryState_DELIVERY_STATE_DELIVERED,
		Seq:        seq,
		Index:      index,
	}
}

func (d *Delivery) hasOrigin() bool { return !d.Event.IsZero() }

// State returns the delivery's state. Until the origin is known the state is unspecified, which hides the delivery from
// queries.
func (d *Delivery) State() pb.DeliveryState {
	if !d.hasOrigin() {
		return pb.DeliveryState_DELIVERY_STATE_UNSPECIFIED
	}
	return cmp.Or(d.state, pb.DeliveryState_DELIVERY_STATE_PENDING)
}

// failing reports whether the delivery has a failed attempt and is not delivered. A successful attempt always leaves it
// delivered, so all attempts of any other delivery have failed.
func (d *Delivery) failing() bool {
	return d.hasOrigin() && d.Attempts > 0 && d.state != pb.DeliveryState_DELIVERY_STATE_DELIVERED
}

// NextAttempt returns the time at which the next attempt is due, or 0 if the state is final.
func (d *Delivery) NextAttempt() int64 {
	if d.State() != pb.DeliveryState_DELIVERY_STATE_PENDING {
		return 0
	}
	return cmp.Or(d.next, max(d.DeliverAt, d.ID.Time().UnixNano()))
}

// outcomeOf returns the outcome in a record, or the zero Outcome if the record sets no state. The outcome of an attempt
// is dated at the attempt's end, so a cancellation made during the request takes precedence over a failure.
func outcomeOf(record *storedpb.Record) Outcome {
	o := Outcome{
		state: record.GetState(), at: record.GetTime() + record.GetAttempt().GetDuration(), Plan: record.GetPlan(),
	}
	switch o.state {
	case pb.DeliveryState_DELIVERY_STATE_PENDING:
		o.next = record.GetNextAttemptAt()
	case pb.DeliveryState_DELIVERY_STATE_DELIVERED:
		o.at = 0
	case pb.DeliveryState_DELIVERY_STATE_COALESCED:
		o.CoalescedInto = id.FromBytes(record.GetCarrier())
	case pb.DeliveryState_DELIVERY_STATE_SHELVED, pb.DeliveryState_DELIVERY_STATE_EXPIRED,
		pb.DeliveryState_DELIVERY_STATE_CANCELLED:
		o.Reason = record.GetReason()
	default:
		return Outcome{}
	}
	return o
}

// applyOutcome replaces the delivery's outcome if o supersedes it. Applying an outcome twice has no effect.
func (d *Delivery) applyOutcome(o Outcome) {
	if o.supersedes(d.Outcome) {
		d.Outcome = o
	}
}

// supersedes reports whether o takes precedence over other. The order is total: a success comes first, then the
// outcomes of the latest retry plan. Among those, the earliest final outcome comes before the latest pending one.
func (o Outcome) supersedes(other Outcome) bool {
	byTime := cmp.Compare(other.at, o.at)
	if o.state == pb.DeliveryState_DELIVERY_STATE_PENDING {
		byTime = -byTime
	}
	byPlan := cmp.Compare(o.Plan, other.Plan)
	if o.state != other.state && (o.delivered() || other.delivered()) {
		byPlan = 0
	}
	return cmp.Or(
		byPlan, cmp.Compare(o.rank(), other.rank()), byTime,
		cmp.Compare(o.state, other.state), cmp.Compare(o.next, other.next),
		cmp.Compare(o.Reason, other.Reason), o.CoalescedInto.Compare(other.CoalescedInto),
	) > 0
}

func (o Outcome) delivered() bool { return o.state == pb.DeliveryState_DELIVERY_STATE_DELIVERED }

func (o Outcome) rank() int {
	switch o.state {
	case pb.DeliveryState_DELIVERY_STATE_UNSPECIFIED:
		return 0
	case pb.DeliveryState_DELIVERY_STATE_PENDING:
		return 1
	case pb.DeliveryState_DELIVERY_STATE_DELIVERED:
		return 3
	default:
		return 2
	}
}

// count adds an attempt to the delivery. The caller must have checked that it is not a duplicate.
func (d *Delivery) count(attempt Attempt) {
	d.Attempts++
	if d.Attempts == 1 || attempt.Time > d.Last.Time {
		d.Last = attempt
	}
}

// AsOfAttempt returns the delivery as it was right after one of its attempts, given that attempt's record, summary and
// number.
func (d Delivery) AsOfAttempt(record *storedpb.Record, attempt Attempt, number int) Delivery {
	if o := outcomeOf(record); number < d.Attempts && o != (Outcome{}) {
		d.Outcome = o
	}
	d.Attempts, d.Last = number, attempt
	return d
}
