package history

import (
	"cmp"
	"time"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A Delivery is what the streams have said of one delivery. Its methods are the fold: they do no I/O, and give one
// result in any order. Times are Unix nanoseconds, as in the streams.
type Delivery struct {
	ID     id.ID
	Tenant id.UID
	Origin
	Outcome
	Attempts int
	Last     Attempt // The latest of them.
}

// An Origin is what a delivery has from the entry that made it. It is zero while only records have been seen.
type Origin struct {
	Event      id.ID
	Endpoint   id.UID
	EndpointID string
	Type       string
	Reference  string
	DeliverAt  int64
}

// An Outcome is the one record that decides a delivery's state. It is zero until there is one.
type Outcome struct {
	state   pb.DeliveryState
	at      int64
	next    int64
	Reason  storedpb.Reason
	Carrier id.ID
}

// An Attempt is the summary of a request, and the place of its whole record.
type Attempt struct {
	Time       int64
	Duration   time.Duration
	StatusCode int32
	Error      pb.ErrorKind
	Trigger    pb.Trigger
	Succeeded  bool
	Seq        uint64 // Its message in ATTEMPTS.
	Index      int    // Its place among that message's records.
}

// Summarise is the attempt in record, which is at index in the message seq.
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

func (d *Delivery) known() bool { return !d.Event.IsZero() }

// State is how far the delivery has come. It is unspecified, which hides the delivery, until its origin is known.
func (d *Delivery) State() pb.DeliveryState {
	if !d.known() {
		return pb.DeliveryState_DELIVERY_STATE_UNSPECIFIED
	}
	return cmp.Or(d.state, pb.DeliveryState_DELIVERY_STATE_PENDING)
}

// NextAttempt is when the next attempt is due, or 0 if the state is final.
func (d *Delivery) NextAttempt() int64 {
	if d.State() != pb.DeliveryState_DELIVERY_STATE_PENDING {
		return 0
	}
	return cmp.Or(d.next, max(d.DeliverAt, d.ID.Time().UnixNano()))
}

// outcomeOf is what a record says of the state, which may be nothing. An attempt's outcome dates from its end, so a
// cancellation while it was in flight comes first.
func outcomeOf(record *storedpb.Record) Outcome {
	o := Outcome{state: record.GetState(), at: record.GetTime() + record.GetAttempt().GetDuration()}
	switch o.state {
	case pb.DeliveryState_DELIVERY_STATE_PENDING:
		o.next = record.GetNextAttemptAt()
	case pb.DeliveryState_DELIVERY_STATE_DELIVERED:
		o.at = 0
	case pb.DeliveryState_DELIVERY_STATE_COALESCED:
		o.Carrier = id.FromBytes(record.GetCarrier())
	case pb.DeliveryState_DELIVERY_STATE_SHELVED, pb.DeliveryState_DELIVERY_STATE_EXPIRED, pb.DeliveryState_DELIVERY_STATE_CANCELLED:
		o.Reason = record.GetReason()
	default:
		return Outcome{}
	}
	return o
}

// settle takes in an outcome. A repeat changes nothing.
func (d *Delivery) settle(o Outcome) {
	if o.beats(d.Outcome) {
		d.Outcome = o
	}
}

// beats orders all outcomes: a success, then the earliest of the other final ones, then the latest pending one.
func (o Outcome) beats(other Outcome) bool {
	byTime := cmp.Compare(other.at, o.at)
	if o.state == pb.DeliveryState_DELIVERY_STATE_PENDING {
		byTime = -byTime
	}
	return cmp.Or(
		cmp.Compare(o.rank(), other.rank()), byTime,
		cmp.Compare(o.state, other.state), cmp.Compare(o.next, other.next),
		cmp.Compare(o.Reason, other.Reason), o.Carrier.Compare(other.Carrier),
	) > 0
}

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

// count takes in an attempt that is not a repeat.
func (d *Delivery) count(attempt Attempt) {
	if d.Attempts++; d.Attempts == 1 || attempt.Time > d.Last.Time {
		d.Last = attempt
	}
}

// AsLeftBy is the delivery as it was after one of its attempts, given with its record and its number.
func (d Delivery) AsLeftBy(record *storedpb.Record, attempt Attempt, number int) Delivery {
	if o := outcomeOf(record); number < d.Attempts && o != (Outcome{}) {
		d.Outcome = o
	}
	d.Attempts, d.Last = number, attempt
	return d
}
