package faults

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	// maxUnacked is how long after a request its acknowledgement may still be missing when nothing is wrong. A message
	// is acknowledged only when all its deliveries have ended, and the receiver holds its responses before each fault.
	maxUnacked = 5 * time.Second
	// maxTakeover is the promise in docs/architecture.md.
	maxTakeover = 30 * time.Second
)

// An injection is one occurrence of a fault. Its span lasts until the system has recovered.
type injection struct {
	name   string
	effect effect
	span
	// The fault itself lasted from struck until healed.
	struck, healed time.Time
	victim         string // The address of the dispatcher that it hit, if its effect is on one dispatcher.
}

type span struct{ from, until time.Time }

func (s span) has(t time.Time) bool { return !t.Before(s.from) && !t.After(s.until) }

func (s span) overlap(other span) time.Duration {
	from := slices.MaxFunc([]time.Time{s.from, other.from}, time.Time.Compare)
	until := slices.MinFunc([]time.Time{s.until, other.until}, time.Time.Compare)
	return max(until.Sub(from), 0)
}

// faultDuring returns the first fault with one of the effects that hit a request before its acknowledgement was stored.
func faultDuring(injections []injection, r request, effects ...effect) (injection, bool) {
	for _, in := range injections {
		hitsOthers := in.effect == losesAcks || in.effect == killsAll
		if slices.Contains(effects, in.effect) && (hitsOthers || in.victim == r.sender) &&
			(span{in.struck.Add(-maxUnacked), in.until}).has(r.at) {
			return in, true
		}
	}
	return injection{}, false
}

// faultsWhileQueued returns the names of the faults that were active between an event's creation and its delivery's
// last regular request. Such a fault can hit a delivery as it moves from one queue to another, and leave it in both.
func faultsWhileQueued(injections []injection, requests []request) (names []string) {
	last := slices.IndexFunc(requests, func(r request) bool { return r.accepted })
	if last < 0 {
		last = min(deadAttempts, len(requests)) - 1
	}
	for _, in := range injections {
		queued := span{requests[0].body.Made, requests[last].at}
		if in.effect != harmless && queued.overlap(span{in.struck, in.until}) > 0 {
			names = append(names, in.name)
		}
	}
	return names
}

// checkRepeats requires a cause for each request that was made after its delivery had ended. A cause is a fault that
// hit one of the delivery's earlier requests, or the delivery itself while it was queued. Each cause explains one
// repeat.
func (f *findings) checkRepeats(e evidence, id string, requests []request) {
	if len(requests) < 2 {
		return
	}
	causes, ended := faultsWhileQueued(e.injections, requests), false
	for i, r := range requests {
		if ended && len(causes) == 0 {
			f.add("repeated: %s to %s, with no fault to explain it: %s", id, r.endpoint, describe(requests[:i+1]))
		} else if ended {
			f.repeats[causes[0]]++
			causes = causes[1:]
		}
		if cause, found := faultDuring(e.injections, r, stallsDispatcher, killsDispatcher, losesAcks, killsAll); found {
			causes = append(causes, cause.name)
		}
		ended = r.accepted || r.endpoint == dead && i+1 >= deadAttempts // A repeat that fails is retried as usual.
	}
}

// checkTakeover bounds the time from a kill to the next request for a delivery that died with the dispatcher. Time
// during which the broker had a fault does not count.
func (f *findings) checkTakeover(e evidence, kill injection, next request) {
	if next.endpoint == narrow {
		return // Its deliveries wait for their turn in a lane, however soon they are taken over.
	}
	waiting := span{kill.struck, next.at}
	took := waiting.overlap(waiting)
	for _, in := range e.injections {
		if in.effect == losesAcks || in.effect == killsAll {
			took -= waiting.overlap(span{in.struck, in.healed})
		}
	}
	f.takeover = max(f.takeover, took)
	if took > maxTakeover {
		f.add("takeover: %s to %s was sent again only %v after the kill at %s",
			next.delivery, next.endpoint, took.Round(time.Second), clock(kill.struck))
	}
}

func describe(requests []request) string {
	var parts []string
	for _, r := range requests {
		parts = append(parts, fmt.Sprintf("%s from %s (accepted: %t)", clock(r.at), r.sender, r.accepted))
	}
	return strings.Join(parts, ", ")
}
