package delivery

import (
	"math"
	"time"

	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A State is how far a delivery has come.
type State = pb.DeliveryState

// The states. All but Pending are final.
const (
	Pending   = pb.DeliveryState_DELIVERY_STATE_PENDING
	Delivered = pb.DeliveryState_DELIVERY_STATE_DELIVERED
	Shelved   = pb.DeliveryState_DELIVERY_STATE_SHELVED
	Expired   = pb.DeliveryState_DELIVERY_STATE_EXPIRED
	Cancelled = pb.DeliveryState_DELIVERY_STATE_CANCELLED
	Coalesced = pb.DeliveryState_DELIVERY_STATE_COALESCED
)

// A Verdict is what a profile makes of an answer, or of the lack of one.
type Verdict int

// The verdicts.
const (
	Retry  Verdict = iota // Try again, if the plan allows.
	Accept                // Delivered.
	Shelve                // The answer is final.
	Gone                  // The answer is final, and the endpoint is to be disabled.
)

// Retention is how long events are kept.
type Retention time.Duration

// Usable is the part of the retention in which deliveries may be pending. The rest is the time that it takes to
// notice and record an expiry while the event is still there.
func (r Retention) Usable() time.Duration {
	return time.Duration(r) - min(time.Hour, time.Duration(r)/10)
}

// Deadline is when a delivery expires that was first due at start, and whose event was accepted at accepted.
func (p Policy) Deadline(start, accepted time.Time, retention Retention) time.Time {
	last := accepted.Add(retention.Usable())
	if own := start.Add(p.ExpireAfter); p.ExpireAfter > 0 && own.Before(last) {
		return own
	}
	return last
}

// An Outcome is an attempt that has just ended.
type Outcome struct {
	Attempts   int // How many the plan has made, this one included.
	Verdict    Verdict
	RetryAfter time.Duration // The wait that the receiver asked for.
	At         time.Time
	Deadline   time.Time
	Chance     float64 // A random number from 0 to 1, for the jitter.
}

// A Step is what becomes of a delivery.
type Step struct {
	State  State
	Due    time.Time // Of the next attempt, if State is Pending.
	Reason storedpb.Reason
}

// lastCall is how long before the deadline an attempt must be due to be sure of starting in time.
const lastCall = time.Second

// Next is the step after an attempt.
func (p Policy) Next(o Outcome) Step {
	switch {
	case o.Verdict == Accept:
		return Step{State: Delivered}
	case o.Verdict != Retry:
		return Step{State: Shelved, Reason: storedpb.Reason_REASON_FINAL_ANSWER}
	case o.Attempts > p.retries():
		return Step{State: Expired, Reason: storedpb.Reason_REASON_OUT_OF_ATTEMPTS}
	}
	planned := p.RetryDelays[min(o.Attempts, len(p.RetryDelays))-1]
	left := o.Deadline.Sub(o.At)
	if planned >= left {
		return Step{State: Expired, Reason: storedpb.Reason_REASON_OUT_OF_TIME}
	}
	// Jitter and Retry-After only lengthen the delay, and never cost an attempt that the plan had room for.
	wanted := max(planned+time.Duration(float64(planned)*p.Jitter*o.Chance), o.RetryAfter)
	return Step{State: Pending, Due: o.At.Add(max(planned, min(wanted, left-lastCall)))}
}

// retries is how many attempts may follow the first.
func (p Policy) retries() int {
	retries := len(p.RetryDelays)
	if p.RepeatLastDelay && retries > 0 {
		retries = math.MaxInt32
	}
	if p.MaxAttempts > 0 {
		retries = min(retries, p.MaxAttempts-1)
	}
	return retries
}
