package faults

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

// validEvidence returns the records of a small run with no violations. Each delivery and its event are named after the
// scenario that they cover.
func validEvidence() evidence {
	e := evidence{history: map[string]*entry{}}
	add := func(id, endpoint string, n int, responses ...bool) {
		b := body{Producer: endpoint, N: n, Made: time.Unix(980, 0)}
		e.events = append(e.events, event{id: id, body: b, endpoints: []string{endpoint}, deliveries: []string{id}})
		e.history[id] = &entry{event: id, endpoint: endpoint, state: harness.Delivered}
		for i, accepted := range responses {
			responseBody := id + strings.Repeat("!", i)
			e.requests = append(e.requests, request{delivery: id, endpoint: endpoint, body: b, at: time.Unix(1000, 0),
				accepted: accepted, responseBody: responseBody})
			e.history[id].responses = append(e.history[id].responses, responseBody)
		}
	}
	add("plain", steady, 1, true)
	add("first", ordered, 1, true)
	add("second", ordered, 2, true)
	add("retried", flaky, 1, false, true)
	add("expired", dead, 1, false, false, false)
	add("replaced", coalescing, 1)
	add("latest", coalescing, 2, true)
	add("subject 2", bySubject, 2, true)
	add("subject 1", bySubject, 1, true)
	add("subject 1 again", bySubject, 1+subjectCount, true)
	add("first of a batch", orderedBatches, 1, true)
	add("second of a batch", orderedBatches, 2, true)
	e.requests[len(e.requests)-1].follows = true
	e.history["expired"].state = harness.Expired
	e.history["replaced"].state, e.history["replaced"].coalescedInto = harness.Coalesced, "latest"
	return e
}

// swapWithPrevious makes a delivery's request arrive one place earlier.
func swapWithPrevious(delivery string) func(*evidence) {
	return func(e *evidence) {
		i := slices.IndexFunc(e.requests, func(r request) bool { return r.delivery == delivery })
		a, b := &e.requests[i-1], &e.requests[i]
		*a, *b = *b, *a
		a.follows, b.follows = b.follows, a.follows
	}
}

func repeatPlain(e *evidence) {
	again := e.requests[0]
	again.responseBody = "again"
	e.requests = append(e.requests, again)
	e.history["plain"].responses = []string{"again"}
}

func TestCheckerCanFail(t *testing.T) {
	require.Empty(t, check(validEvidence()).violations)

	for want, corrupt := range map[string]func(*evidence){
		"lost: plain of steady-1 is not in the history": func(e *evidence) { delete(e.history, "plain") },
		"lost: plain is delivered, but":                 func(e *evidence) { e.requests = e.requests[1:] },
		"lost: plain to steady is":                      func(e *evidence) { e.history["plain"].state = harness.Cancelled },
		"out of order: by-subject-5":                    swapWithPrevious("subject 1 again"),
		"out of order: ordered-batches-2":               swapWithPrevious("second of a batch"),
		"lost: expired expired after 2": func(e *evidence) {
			e.history["expired"].responses = e.history["expired"].responses[:2]
		},
		"lost: replaced was coalesced into nothing": func(e *evidence) { e.history["replaced"].coalescedInto = "replaced" },
		"stuck: retried":                 func(e *evidence) { e.history["retried"].state = harness.Pending },
		"fan-out: steady-1":              func(e *evidence) { e.events[0].endpoints = reaches("fan") },
		"plain, which is in the history": func(e *evidence) { e.events = e.events[1:] },
		"plain, which carried":           func(e *evidence) { e.events = e.events[1:] },
		"mixed up: plain":                func(e *evidence) { e.requests[0].body.N++ },
		"invented: attempt 2 of plain": func(e *evidence) {
			e.history["plain"].responses = []string{"plain", "plain"}
		},
		"unrecorded: the request for retried": func(e *evidence) {
			e.history["retried"].responses = e.history["retried"].responses[1:]
		},
		"out of order: ordered-2": func(e *evidence) { slices.Reverse(e.requests[1:3]) },
		"repeated: plain":         repeatPlain,
	} {
		e := validEvidence()
		corrupt(&e)
		require.Contains(t, strings.Join(check(e).violations, "\n"), want)
	}
}

func TestCheckerAttributesEachRepeatToAFault(t *testing.T) {
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	inject := func(effect effect, victim string, struck, until int64) injection {
		return injection{
			name: "fault", effect: effect, victim: victim,
			struck: at(struck), healed: at(until), span: span{at(struck), at(until)},
		}
	}
	for name, test := range map[string]struct {
		injections []injection
		againAt    []int64 // The event is from 980. Its first request came from "a" at 1000, and is not in the history.
		violations []string
	}{
		"a kill of its dispatcher": {[]injection{inject(killsDispatcher, "a", 1001, 1003)}, []int64{1016}, nil},
		"a kill of another dispatcher": {
			[]injection{inject(killsDispatcher, "b", 1001, 1003)}, []int64{1016}, []string{"unrecorded", "repeated"},
		},
		"a kill before the event": {
			[]injection{inject(killsDispatcher, "a", 970, 979)}, []int64{1016}, []string{"unrecorded", "repeated"},
		},
		"a kill while the delivery was queued explains only the repeat": {
			[]injection{inject(killsDispatcher, "b", 990, 999)}, []int64{1016}, []string{"unrecorded"},
		},
		"a kill long after the request": {
			[]injection{inject(killsDispatcher, "a", 1010, 1012)}, []int64{1025}, []string{"unrecorded", "repeated"},
		},
		"a harmless fault": {
			[]injection{inject(harmless, "a", 999, 1020)}, []int64{1016}, []string{"unrecorded", "repeated"},
		},
		"lost acks explain only the repeat": {
			[]injection{inject(losesAcks, "", 1001, 1003)}, []int64{1016}, []string{"unrecorded"},
		},
		"a fault during the repeat itself": {
			[]injection{inject(losesAcks, "", 1010, 1020)}, []int64{1016}, []string{"unrecorded", "repeated"},
		},
		"a slow takeover during another dispatcher's fault": {
			[]injection{inject(killsDispatcher, "a", 1001, 1003), inject(stallsDispatcher, "b", 1010, 1030)},
			[]int64{1045}, []string{"takeover"},
		},
		"one kill explains one repeat": {
			[]injection{inject(killsDispatcher, "a", 1001, 1003)}, []int64{1016, 1017}, []string{"repeated"},
		},
		"a slow takeover": {[]injection{inject(killsDispatcher, "a", 1001, 1040)}, []int64{1032}, []string{"takeover"}},
		"a takeover that waits for the broker": {
			[]injection{inject(killsDispatcher, "a", 1001, 1003), inject(losesAcks, "", 1010, 1030)}, []int64{1045}, nil,
		},
	} {
		e := validEvidence()
		e.injections, e.requests[0].sender, e.history["plain"].responses = test.injections, "a", nil
		for _, second := range test.againAt {
			again := e.requests[0]
			again.sender, again.at, again.responseBody = "c", at(second), fmt.Sprint(second)
			e.requests = append(e.requests, again)
			e.history["plain"].responses = append(e.history["plain"].responses, again.responseBody)
		}
		var kinds []string
		for _, violation := range check(e).violations {
			kinds = append(kinds, kindOf(violation))
		}
		require.Equal(t, test.violations, kinds, name)
	}
}
