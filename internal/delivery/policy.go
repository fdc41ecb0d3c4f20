// Package delivery holds the rules: what an answer means for a delivery, and when the next attempt is due.
// It does no I/O, and time is an argument.
package delivery

import (
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A Policy says when and how fast to send, with nothing left unset. The API's Policy explains the fields.
type Policy struct {
	Timeout         time.Duration
	RetryDelays     []time.Duration
	RepeatLastDelay bool
	MaxAttempts     int
	Jitter          float64
	ExpireAfter     time.Duration
	CoalesceWindow  time.Duration
	MaxInFlight     int
	RatePerSecond   float64
	Ordered         bool
}

// DefaultMaxInFlight is every profile's MaxInFlight.
const DefaultMaxInFlight = 32

// With is p with whatever set sets.
func (p Policy) With(set *pb.Policy) Policy {
	if set == nil {
		return p
	}
	if set.Timeout != nil {
		p.Timeout = set.GetTimeout().AsDuration()
	}
	if len(set.GetRetryDelays()) > 0 {
		p.RetryDelays = nil
		for _, delay := range set.GetRetryDelays() {
			p.RetryDelays = append(p.RetryDelays, delay.AsDuration())
		}
	}
	if set.RepeatLastDelay != nil {
		p.RepeatLastDelay = set.GetRepeatLastDelay()
	}
	if set.MaxAttempts != nil {
		p.MaxAttempts = int(set.GetMaxAttempts())
	}
	if set.Jitter != nil {
		p.Jitter = set.GetJitter()
	}
	if set.ExpireAfter != nil {
		p.ExpireAfter = set.GetExpireAfter().AsDuration()
	}
	if set.CoalesceWindow != nil {
		p.CoalesceWindow = set.GetCoalesceWindow().AsDuration()
	}
	if set.MaxInFlight != nil {
		p.MaxInFlight = int(set.GetMaxInFlight())
	}
	if set.RatePerSecond != nil {
		p.RatePerSecond = set.GetRatePerSecond()
	}
	if set.Ordered != nil {
		p.Ordered = set.GetOrdered()
	}
	return p
}

// Proto is p as the API shows it.
func (p Policy) Proto() *pb.Policy {
	out := &pb.Policy{
		Timeout:         durationpb.New(p.Timeout),
		RepeatLastDelay: &p.RepeatLastDelay,
		MaxAttempts:     new(int32(p.MaxAttempts)),
		Jitter:          &p.Jitter,
		ExpireAfter:     durationpb.New(p.ExpireAfter),
		CoalesceWindow:  durationpb.New(p.CoalesceWindow),
		MaxInFlight:     new(int32(p.MaxInFlight)),
		RatePerSecond:   &p.RatePerSecond,
		Ordered:         &p.Ordered,
	}
	for _, delay := range p.RetryDelays {
		out.RetryDelays = append(out.RetryDelays, durationpb.New(delay))
	}
	return out
}

// Concurrency is the most requests that may be in flight at once.
func (p Policy) Concurrency() int {
	if p.Ordered {
		return 1
	}
	return p.MaxInFlight
}
