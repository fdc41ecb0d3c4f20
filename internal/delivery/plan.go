package delivery

import (
	"math"
	"time"

	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A State is the state of a delivery.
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

// A Verdict is a profile's classification of the result of one attempt.
type Verdict int

// The verdicts.
const (
	Retry  Verdict = iota // The attempt failed. Try again if the retry plan allows.
	Accept                // The receiver accepted the delivery.
	Shelve                // The receiver rejected the delivery permanently. Do not retry.
	Gone                  // Like Shelve, and also disable the endpoint (HTTP 410 Gone).
)

// Retention is how long events are kept.
type Retention time.Duration

// Usable returns the part of the retention during which deliveries may be pending. The remainder leaves time to detect
// and record an expiry before the event is deleted.
func (r Retention) Usable() time.Duration {
	return time.Duration(r) - min(time.Hour, time.Duration(r)/10)
}

// Deadline returns the time at which a delivery expires: ExpireAfter from start, when it was first due, but no later
// than the end of the usable retention of its event, which was accepted at the given time.
func (p Policy) Deadline(start, accepted time.Time, retention Retention) time.Time {
	last := accepted.Add(retention.Usable())
	if own := start.Add(p.ExpireAfter); p.ExpireAfter > 0 && own.Before(last) {
		return own
	}
	return last
}

// An Outcome describes an attempt that has just ended.
type Outcome struct {
	Attempts   int // The number of attempts so far, including this one.
	Verdict    Verdict
	RetryAfter time.Duration // The wait that the receiver asked for.
	At         time.Time     // When the attempt ended.
	Start      time.Time     // When the retry plan began.
	Deadline   time.Time     // When the delivery expires.
	Random     float64       // A random number from 0 to 1, for the jitter.

	MaxRetryAfterFactor int           // If it is not 0, RetryAfter counts as at most this many times the planned delay.
	MinDelay            time.Duration // The shortest wait that this kind of failure calls for.
}

// A Step is the state that a delivery moves to after an attempt.
type Step struct {
	State  State
	Due    time.Time // When the next attempt is due, if State is Pending.
	Reason storedpb.Reason
}

// deadlineMargin is how long before the deadline an attempt must be due so that it starts in time.
const deadlineMargin = time.Second

// Next decides what happens to a delivery after an attempt: it is delivered, shelved, expired or due for a retry.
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
	// Jitter and Retry-After can only lengthen the planned delay. They are capped so that they never push an attempt
	// past the deadline, and Retry-After also by the time at which the retry plan would have ended without it.
	if o.MaxRetryAfterFactor > 0 {
		o.RetryAfter = min(o.RetryAfter, time.Duration(o.MaxRetryAfterFactor)*planned)
	}
	requested := min(max(o.RetryAfter, o.MinDelay), o.Start.Add(p.Length()).Sub(o.At))
	wanted := max(planned+time.Duration(float64(planned)*p.Jitter*o.Random), requested)
	return Step{State: Pending, Due: o.At.Add(max(planned, min(wanted, left-deadlineMargin)))}
}

// retries returns the maximum number of attempts after the first.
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
