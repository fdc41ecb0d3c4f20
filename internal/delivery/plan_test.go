package delivery

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/storedpb"
)

const twoWeeks = Retention(14 * 24 * time.Hour)

// logUniform returns a random duration in which every order of magnitude from low to high is equally likely.
func logUniform(random *rand.Rand, low, high time.Duration) time.Duration {
	return time.Duration(float64(low) * math.Pow(float64(high)/float64(low), random.Float64()))
}

// forPolicies runs test on 3,000 random policies that pass Check. On failure it logs the seed of the case.
func forPolicies(t *testing.T, test func(t *testing.T, random *rand.Rand, p Policy)) {
	seed := uint64(0)
	defer func() {
		if t.Failed() {
			t.Logf("seed %d", seed)
		}
	}()
	for passed := 0; passed < 3000; seed++ {
		random := rand.New(rand.NewPCG(seed, 0))
		p := Policy{
			Timeout: logUniform(random, time.Millisecond, MaxTimeout), MaxInFlight: 1,
			RepeatLastDelay: random.IntN(2) == 0,
			MaxAttempts:     random.IntN(2) * random.IntN(12), Jitter: float64(random.IntN(3)) / 2,
			ExpireAfter: time.Duration(random.IntN(2)) * logUniform(random, time.Second, 20*24*time.Hour),
		}
		for range random.IntN(6) {
			p.RetryDelays = append(p.RetryDelays,
				logUniform(random, p.ExpireAfter/200+time.Millisecond, 5*24*time.Hour))
		}
		if p.Check(twoWeeks) == nil {
			passed++
			test(t, random, p)
		}
	}
}

// A run records a delivery whose attempts all failed.
type run struct {
	waits, planned []time.Duration
	took, allowed  time.Duration // Until the last attempt began, and until the deadline.
	end            Step
}

// failAllAttempts runs a retry plan to its end. vary may modify each outcome.
func failAllAttempts(p Policy, vary func(*Outcome)) run {
	start := time.Date(2026, time.March, 3, 8, 0, 0, 0, time.UTC)
	deadline := p.Deadline(start, start, twoWeeks)
	r := run{allowed: deadline.Sub(start)}
	for due := start; ; due = r.end.Due {
		o := Outcome{Attempts: len(r.waits) + 1, Start: start, At: due, Deadline: deadline}
		vary(&o)
		r.took, r.end = due.Sub(start), p.Next(o)
		if r.end.State != Pending {
			return r
		}
		r.planned = append(r.planned, p.RetryDelays[min(len(r.waits), len(p.RetryDelays)-1)])
		r.waits = append(r.waits, r.end.Due.Sub(o.At))
	}
}

func TestAPlanEndsWithinItsLengthAndTheRetention(t *testing.T) {
	forPolicies(t, func(t *testing.T, random *rand.Rand, p Policy) {
		r := failAllAttempts(p, func(o *Outcome) { o.At, o.Random = o.At.Add(p.Timeout), min(2*random.Float64(), 1) })
		require.Equal(t, Expired, r.end.State)
		require.LessOrEqual(t, r.took, p.Length())
		require.Less(t, r.took, r.allowed)
		require.Less(t, r.allowed, time.Duration(twoWeeks))
		for i, wait := range r.waits {
			require.GreaterOrEqual(t, wait, r.planned[i])
			require.LessOrEqual(t, float64(wait), float64(r.planned[i])*(1+p.Jitter))
		}
		if p.ExpireAfter == 0 {
			require.Equal(t, storedpb.Reason_REASON_OUT_OF_ATTEMPTS, r.end.Reason,
				"the retention never cuts a plan that was accepted")
		}
	})
}

func TestAPlanMakesEveryAttemptThatItHasTimeFor(t *testing.T) {
	forPolicies(t, func(t *testing.T, _ *rand.Rand, p Policy) {
		var want []time.Duration
		var total time.Duration
		for n := 0; len(p.RetryDelays) > 0 && n+1 != p.MaxAttempts &&
			(n < len(p.RetryDelays) || p.RepeatLastDelay); n++ {
			delay := p.RetryDelays[min(n, len(p.RetryDelays)-1)]
			total += delay
			if p.ExpireAfter > 0 && total >= p.ExpireAfter {
				break
			}
			want = append(want, delay)
		}
		require.Equal(t, want, failAllAttempts(p, func(*Outcome) {}).waits)
	})
}

func TestRetryAfterLengthensAWaitButNotPastTheEndOfThePlan(t *testing.T) {
	forPolicies(t, func(t *testing.T, random *rand.Rand, p Policy) {
		r := failAllAttempts(p, func(o *Outcome) {
			plain := p.Next(*o)
			o.RetryAfter = logUniform(random, time.Millisecond, 100*24*time.Hour)
			asked := p.Next(*o)
			require.Equal(t, plain.State, asked.State)
			require.False(t, asked.Due.Before(plain.Due))
			wanted := o.At.Add(o.RetryAfter)
			planEnd := o.Start.Add(p.Length())
			require.False(t, asked.Due.After(plain.Due) && asked.Due.After(planEnd))
			if asked.State == Pending && wanted.Before(o.Deadline.Add(-deadlineMargin)) && wanted.Before(planEnd) {
				require.False(t, asked.Due.Before(wanted))
			}
		})
		require.Less(t, r.took, r.allowed)
	})
}

func TestAFinalResponseEndsAnyPlan(t *testing.T) {
	forPolicies(t, func(t *testing.T, random *rand.Rand, p Policy) {
		for verdict, state := range map[Verdict]State{Accept: Delivered, Shelve: Shelved, Gone: Shelved} {
			require.Equal(t, state, p.Next(Outcome{Attempts: 1 + random.IntN(20), Verdict: verdict}).State)
		}
	})
}

func TestTheEffectivePolicyCanBeSentBack(t *testing.T) {
	forPolicies(t, func(t *testing.T, _ *rand.Rand, p Policy) {
		require.Equal(t, p, Policy{Jitter: 0.3, MaxAttempts: 99, RepeatLastDelay: true, ExpireAfter: 1}.With(p.Proto()))
	})
}

func TestCheckNamesTheFieldAtFault(t *testing.T) {
	for _, c := range []struct {
		words  string
		change func(*Policy)
	}{
		{"policy.timeout", func(p *Policy) { p.Timeout++ }},
		{"policy.jitter", func(p *Policy) { p.Jitter = math.NaN() }},
		{"policy.max_in_flight", func(p *Policy) { p.MaxInFlight++ }},
		{"policy.rate_per_second", func(p *Policy) { p.RatePerSecond = math.Inf(1) }},
		{"policy.retry_delays", func(p *Policy) { p.RetryDelays[0]-- }},
		{"policy.ordered", func(p *Policy) { p.Ordered, p.CoalesceWindow = true, 1 }},
		{"outlive", func(p *Policy) { p.RepeatLastDelay = true }},
		{"outlive", func(p *Policy) { p.RetryDelays = []time.Duration{math.MaxInt64, math.MaxInt64} }},
	} {
		p := Policy{Timeout: MaxTimeout, MaxInFlight: maxMaxInFlight, RetryDelays: []time.Duration{minDelay}, Jitter: 1}
		require.NoError(t, p.Check(twoWeeks))
		c.change(&p)
		require.ErrorContains(t, p.Check(twoWeeks), c.words)
	}
}
