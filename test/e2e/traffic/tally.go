package main

import (
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/ringback-dev/ringback/test/e2e/report"
)

// A tally compares what was published with what was received. Each event has a body of its own.
type tally struct {
	mu       sync.Mutex
	totals   report.Report
	accepted []string
	arrived  map[string]bool
}

func newTally() *tally {
	return &tally{totals: report.Report{Accepted: map[string]int{}}, arrived: map[string]bool{}}
}

// addProducer makes a producer appear in the report even if none of its events is accepted.
func (t *tally) addProducer(name string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.totals.Accepted[name] = 0
}

func (t *tally) published(producer, body string, began time.Time, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	took := time.Since(began).Round(time.Millisecond)
	t.totals.Slowest = max(t.totals.Slowest, took)
	if err != nil {
		t.totals.Failures = append(t.totals.Failures,
			fmt.Sprintf("%s %s, after %v: %v", began.Format(time.TimeOnly), producer, took, err))
		return
	}
	t.totals.Accepted[producer]++
	t.accepted = append(t.accepted, body)
}

func (t *tally) received(body string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.arrived[body] {
		t.totals.Repeated++
	}
	t.arrived[body] = true
}

func (t *tally) report() report.Report {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.totals
	r.Accepted = maps.Clone(r.Accepted)
	for _, body := range t.accepted {
		if !t.arrived[body] {
			r.Undelivered++
		}
	}
	t.totals.Slowest = 0
	return r
}
