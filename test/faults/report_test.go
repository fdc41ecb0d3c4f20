package faults

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// report prints a run's figures as Markdown.
func report(w io.Writer, e evidence, f findings, took time.Duration) {
	var calledAgain, known int
	var acceptances, arrivals []time.Time
	for _, event := range e.events {
		acceptances = append(acceptances, event.at)
		if event.calls > 1 {
			calledAgain++
		}
		if event.known {
			known++
		}
	}
	for _, r := range e.requests {
		arrivals = append(arrivals, r.at)
	}
	states := map[pb.DeliveryState]int{}
	for _, entry := range e.history {
		states[entry.state]++
	}

	fmt.Fprintf(w, "\n| in %v, with seed %d | |\n|---|--:|\n", took.Round(time.Second), *seed)
	row := func(name string, n int) { fmt.Fprintf(w, "| %s | %d |\n", name, n) }
	row("faults", len(e.injections))
	row("events accepted", len(e.events))
	row("of which the producer had to send again", calledAgain)
	row("of which an earlier call had stored", known)
	row("deliveries", len(e.history))
	row("delivered", states[harness.Delivered])
	row("expired, at the endpoint that always fails", states[harness.Expired])
	row("coalesced into one that was delivered", states[harness.Coalesced])
	row("lost, stuck, stored twice or out of order", len(f.violations))
	row("requests", len(e.requests))
	repeats := 0
	for _, n := range f.repeats {
		repeats += n
	}
	row("repeated requests", repeats)
	row("of which reached an ordered endpoint after a later event", f.lateOrder)
	row("requests that died with a dispatcher, and are not in the history", f.unrecorded)
	fmt.Fprintf(w, "| longest takeover of such a request | %.1f s |\n", f.takeover.Seconds())

	slices.SortFunc(acceptances, time.Time.Compare)
	type figures struct {
		times               int
		accepting, arriving time.Duration
	}
	byName := map[string]figures{}
	for _, injection := range e.injections {
		sum := byName[injection.name]
		byName[injection.name] = figures{
			sum.times + 1, max(sum.accepting, longestGap(acceptances, injection.span)),
			max(sum.arriving, longestGap(arrivals, injection.span)),
		}
	}
	fmt.Fprint(w, "\n| fault | times | repeats | longest without an accepted event | longest without a request |\n"+
		"|---|--:|--:|--:|--:|\n")
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		sum := byName[name]
		fmt.Fprintf(w, "| %s | %d | %d | %.1f s | %.1f s |\n",
			name, sum.times, f.repeats[name], sum.accepting.Seconds(), sum.arriving.Seconds())
	}
	fmt.Fprintln(w)
}

// longestGap returns the longest interval within the span that contains none of the sorted times.
func longestGap(times []time.Time, within span) time.Duration {
	last, longest := within.from, time.Duration(0)
	for _, t := range times {
		if within.has(t) {
			last, longest = t, max(longest, t.Sub(last))
		}
	}
	return max(longest, within.until.Sub(last))
}
