package faults

import (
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
		b := body{Producer: endpoint, N: n}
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

func TestCheckerCountsDuplicatesCausedByAKill(t *testing.T) {
	e := validEvidence()
	repeatPlain(&e)
	e.duplicatePhases = []span{{time.Unix(900, 0), time.Unix(1100, 0)}}

	e.kills = []time.Time{time.Unix(1001, 0)}
	require.Equal(t, findings{repeats: 1, unrecorded: 1}, check(e))

	e.kills = []time.Time{time.Unix(950, 0)}
	require.Len(t, check(e).violations, 1, "a kill that came before the request excuses nothing")
}
