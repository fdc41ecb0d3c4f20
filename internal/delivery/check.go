package delivery

import (
	"math"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

// The limits of a policy.
const (
	MaxTimeout     = time.Minute
	minDelay       = time.Millisecond
	maxDelays      = 100
	maxMaxInFlight = 10_000
	minRate        = 0.001
	maxRate        = 1e6
	maxBatchEvents = 1000
	// maxBatchWait is short because a batch is collected in memory, and keeps its messages unacknowledged meanwhile.
	maxBatchWait = time.Minute
)

// Check returns an API error if a field is out of range, or if the retry plan could outlast the event's retention.
func (p Policy) Check(retention Retention) error {
	switch {
	case p.Timeout <= 0 || p.Timeout > MaxTimeout:
		return apierr.Invalid("policy.timeout", "must be more than 0 and at most 60s")
	case len(p.RetryDelays) > maxDelays:
		return apierr.TooLarge("policy.retry_delays", "100 delays: use repeat_last_delay for a longer plan")
	case p.MaxAttempts < 0:
		return apierr.Invalid("policy.max_attempts", "must not be negative")
	case !within(p.Jitter, 0, 1):
		return apierr.Invalid("policy.jitter", "must be from 0 to 1")
	case p.ExpireAfter < 0:
		return apierr.Invalid("policy.expire_after", "must not be negative")
	case p.CoalesceWindow < 0:
		return apierr.Invalid("policy.coalesce_window", "must not be negative")
	case p.ExpireAfter > 0 && p.CoalesceWindow >= p.ExpireAfter:
		return apierr.Invalid("policy.coalesce_window", "must be shorter than expire_after")
	case p.MaxInFlight < 1 || p.MaxInFlight > maxMaxInFlight:
		return apierr.Invalid("policy.max_in_flight", "must be from 1 to 10000")
	case p.RatePerSecond != 0 && !within(p.RatePerSecond, minRate, maxRate):
		return apierr.Invalid("policy.rate_per_second", "must be 0, for no limit, or from 0.001 to 1000000")
	case p.Ordered && p.CoalesceWindow > 0:
		return apierr.Invalid("policy.ordered", `an ordered endpoint cannot coalesce: set coalesce_window to "0s"`)
	case p.BySubject && !p.Ordered:
		return apierr.Invalid("policy.order_by", "applies only to an ordered endpoint: set policy.ordered as well")
	case p.Batch.MaxEvents < 0 || p.Batch.MaxEvents > maxBatchEvents:
		return apierr.Invalid("policy.batch.max_events", "must be from 1 to 1000")
	case p.Batch.MaxWait < 0 || p.Batch.MaxWait > maxBatchWait:
		return apierr.Invalid("policy.batch.max_wait", "must be from 0 to 60s")
	case p.ExpireAfter > 0 && p.CoalesceWindow+p.Batch.MaxWait >= p.ExpireAfter:
		return apierr.Invalid("policy.batch.max_wait", "must end before expire_after, or deliveries would expire unsent")
	}
	for _, delay := range p.RetryDelays {
		if delay < minDelay {
			return apierr.Invalid("policy.retry_delays", "each must be at least 1ms")
		}
	}
	if p.Length() > retention.Usable() {
		return apierr.Invalid("policy",
			"the retry plan would outlive the retention of %v: "+
				"shorten retry_delays, or set max_attempts or expire_after to end it within %v",
			time.Duration(retention), retention.Usable())
	}
	return nil
}

// within reports whether x is in the closed range from low to high. It returns false for NaN.
func within(x, low, high float64) bool { return x >= low && x <= high }

// Length returns the longest time that the retry plan can take, measured from when a delivery is first due.
func (p Policy) Length() time.Duration {
	retries := float64(p.retries())
	length := float64(p.CoalesceWindow) + float64(p.Timeout)
	for i, delay := range p.RetryDelays {
		times := min(retries, 1)
		if i == len(p.RetryDelays)-1 {
			times = retries
		}
		length += times * (float64(delay)*(1+p.Jitter) + float64(p.Timeout))
		retries -= times
	}
	if p.ExpireAfter > 0 && float64(p.ExpireAfter) < length {
		return p.ExpireAfter
	}
	return time.Duration(min(length, math.MaxInt64/2))
}
