package faults

import (
	"fmt"
	"slices"
	"time"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// evidence holds three independent records of a run (the producers', the receiver's and Ringback's history), and the
// faults that were injected.
type evidence struct {
	events   []event           // The producers' record.
	requests []request         // The receiver's, in the order of arrival.
	history  map[string]*entry // Ringback's, by delivery.

	injections []injection
}

// An event is an event that Ringback acknowledged to a producer.
type event struct {
	id         string
	body       body
	endpoints  []string // The endpoints that it must reach, sorted.
	deliveries []string
	at         time.Time
	calls      int  // How many publish calls it took.
	known      bool // An earlier call had stored it, but its response was lost.
}

type request struct {
	delivery, endpoint string
	sender             string // The dispatcher's address. It is empty for a delivery that was polled.
	body               body
	at                 time.Time
	accepted           bool
	responseBody       string
	follows            bool // It came in one batch with the request before it.
}

type entry struct {
	event, endpoint string
	state           pb.DeliveryState
	coalescedInto   string
	responses       []string // One for each attempt; empty if it got none.
}

// findings holds the violations found, and counts of the anomalies that an injected fault explains.
type findings struct {
	violations []string
	// repeats counts the requests for a delivery that had already ended, by the name of the fault that explains them.
	repeats    map[string]int
	lateOrder  int           // Repeats that reached an ordered endpoint after a later event had.
	unrecorded int           // Requests that were not recorded, because their dispatcher was killed.
	takeover   time.Duration // The longest time from such a kill to the delivery's next request.
}

func (f *findings) add(format string, args ...any) {
	f.violations = append(f.violations, fmt.Sprintf(format, args...))
}

func check(e evidence) findings {
	f := findings{repeats: map[string]int{}}
	requests := map[string][]request{}
	for _, r := range e.requests {
		requests[r.delivery] = append(requests[r.delivery], r)
	}

	promised := map[string]bool{}
	for _, event := range e.events {
		var reached []string
		for _, id := range event.deliveries {
			promised[id] = true
			entry := e.history[id]
			if entry == nil || entry.event != event.id {
				f.add("lost: %s of %s is not in the history", id, event.body.key())
				continue
			}
			reached = append(reached, entry.endpoint)
			f.checkState(e, id, requests[id])
			f.checkRequests(e, id, event, requests[id])
			f.checkRepeats(e, id, requests[id])
		}
		slices.Sort(reached)
		if !slices.Equal(reached, event.endpoints) {
			f.add("fan-out: %s reached %v, not %v", event.body.key(), reached, event.endpoints)
		}
	}

	// Producers retry until an event is accepted, so any other delivery means that an event was stored twice.
	for id := range e.history {
		if !promised[id] {
			f.add("unknown: no producer was told of %s, which is in the history", id)
		}
	}
	for id, got := range requests {
		if !promised[id] {
			f.add("unknown: no producer was told of %s, which carried %s", id, got[0].body.key())
		}
	}
	f.checkOrder(e)
	return f
}

// checkState compares a delivery's state with what the receiver saw.
func (f *findings) checkState(e evidence, id string, requests []request) {
	entry := e.history[id]
	arrived := slices.ContainsFunc(requests, func(r request) bool { return r.accepted })
	switch {
	case entry.state == harness.Pending:
		f.add("stuck: %s to %s is pending after %d requests", id, entry.endpoint, len(requests))
	case entry.state == harness.Delivered:
		if !arrived {
			f.add("lost: %s is delivered, but the receiver never accepted it", id)
		}
	case entry.state == harness.Expired && entry.endpoint == dead:
		if len(entry.responses) < deadAttempts {
			f.add("lost: %s expired after %d of %d attempts", id, len(entry.responses), deadAttempts)
		}
	case entry.state == harness.Coalesced && entry.endpoint == coalescing:
		latest := entry
		for hops := 0; latest != nil && latest.state == harness.Coalesced && hops < len(e.history); hops++ {
			latest = e.history[latest.coalescedInto]
		}
		if latest == nil || latest.state != harness.Delivered {
			f.add("lost: %s was coalesced into nothing that was delivered", id)
		}
	default:
		f.add("lost: %s to %s is %v for no reason", id, entry.endpoint, entry.state)
	}
}

// checkRequests compares a delivery's requests with its event and its recorded attempts.
func (f *findings) checkRequests(e evidence, id string, event event, requests []request) {
	entry := e.history[id]
	noResponse := 0 // An attempt that got no response can match any one request.
	for i, responseBody := range entry.responses {
		if responseBody == "" {
			noResponse++
		} else if slices.Contains(entry.responses[:i], responseBody) ||
			!slices.ContainsFunc(requests, func(r request) bool { return r.responseBody == responseBody }) {
			f.add("invented: attempt %d of %s is no request of its own", i+1, id)
		}
	}

	for i, r := range requests {
		if r.endpoint != entry.endpoint || r.body.key() != event.body.key() {
			f.add("mixed up: %s took %s to %s", id, r.body.key(), r.endpoint)
		}
		if slices.Contains(entry.responses, r.responseBody) {
			continue
		}
		if noResponse > 0 {
			noResponse--
		} else if kill, found := faultDuring(e.injections, r, killsDispatcher, killsAll); found {
			f.unrecorded++
			if i+1 < len(requests) {
				f.checkTakeover(e, kill, requests[i+1])
			}
		} else {
			f.add("unrecorded: the request for %s at %s is not in the history, and no dispatcher died with it", id, clock(r.at))
		}
	}
}

// checkOrder requires that no event is sent to an ordered endpoint before the one ahead of it has been accepted there,
// unless that one directly precedes it in the same batch. For bySubject, that applies within each subject.
func (f *findings) checkOrder(e evidence) {
	type sequence struct {
		producer string
		subject  int
	}
	accepted := map[sequence]int{}
	for i, r := range e.requests {
		of, n := sequence{producer: r.body.Producer}, r.body.N
		switch r.endpoint {
		case bySubject:
			of.subject, n = n%subjectCount, (n+subjectCount-1)/subjectCount
		case ordered, orderedBatches:
		default:
			continue
		}
		last := accepted[of]
		switch {
		case r.follows && e.requests[i-1].body.N >= n, n > last+1 && (!r.follows || e.requests[i-1].body.N != n-1):
			f.add("out of order: %s came at %s, when only %d had been accepted", r.body.key(), clock(r.at), last)
		case n < last:
			f.lateOrder++
		}
		if r.accepted {
			accepted[of] = max(last, n)
		}
	}
}

func clock(t time.Time) string { return t.Format("15:04:05.000") }
