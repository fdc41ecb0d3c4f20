// Package delivery defines the states of a delivery and the rules for retrying it. It does no I/O and takes the time as
// an argument.
//
// A delivery is one event on its way to one endpoint, and an attempt is one HTTP request for it. The endpoint's
// [Policy] contains its retry plan: the delays between attempts, and the limits on their number and total time. After
// each attempt, the endpoint's profile (package profile) classifies the response as a [Verdict], and [Policy.Next]
// turns that into a [Step]. The delivery is then delivered, shelved (rejected permanently by the receiver), expired
// (out of attempts or time), or still pending, with a due time for the next attempt.
//
// The dispatcher calls Next and schedules the retry. Ingest validates policies with [Policy.Check].
package delivery

import (
	"cmp"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A Policy holds an endpoint's effective timeout, retry and rate settings: the profile's defaults with the endpoint's
// overrides applied. The Policy message of the API documents the fields.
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
	// BySubject means that only events with the same first subject stay in order. It needs Ordered.
	BySubject bool
	Batch     Batch
}

// Batch holds the limits on the deliveries that share a request. The zero value means that none do.
type Batch struct {
	MaxEvents int
	MaxWait   time.Duration
}

// Enabled reports whether deliveries are sent in batches.
func (b Batch) Enabled() bool { return b.MaxEvents != 0 }

const (
	defaultBatchEvents = 100
	defaultBatchWait   = time.Second
	// MaxBatchBytes limits the body of a batched request, unless it holds only one event.
	MaxBatchBytes = 1 << 20
)

// DefaultMaxInFlight is the default MaxInFlight of every profile.
const DefaultMaxInFlight = 32

// With returns a copy of p in which the fields that are present in set are overridden.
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
	p.BySubject = set.GetOrderBy() == pb.OrderBy_ORDER_BY_SUBJECT
	if batch := set.GetBatch(); batch.GetMaxEvents() != 0 || batch.GetMaxWait() != nil {
		p.Batch = Batch{cmp.Or(int(batch.GetMaxEvents()), defaultBatchEvents), defaultBatchWait}
		if batch.GetMaxWait() != nil {
			p.Batch.MaxWait = batch.GetMaxWait().AsDuration()
		}
	}
	return p
}

// Proto converts p to its API message.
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
	if p.BySubject {
		out.OrderBy = pb.OrderBy_ORDER_BY_SUBJECT.Enum()
	}
	if p.Batch.Enabled() {
		out.Batch = &pb.BatchPolicy{MaxEvents: int32(p.Batch.MaxEvents), MaxWait: durationpb.New(p.Batch.MaxWait)}
	}
	return out
}

// Concurrency returns the maximum number of requests that may be in flight at once.
func (p Policy) Concurrency() int {
	if p.Ordered && !p.BySubject {
		return 1
	}
	return p.MaxInFlight
}
