package dispatcher

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
)

const (
	// stalledAfter is how long a call to the broker must keep failing before it is reported.
	stalledAfter = 5 * time.Second
	// stalledLogInterval limits the log lines about stalled calls. During an outage, thousands stall at once.
	stalledLogInterval = 10 * time.Second
)

// stalledCalls tracks the calls that retryBroker has been repeating for a long time.
type stalledCalls struct {
	mu       sync.Mutex
	count    int
	loggedAt time.Time
}

// retryBroker repeats call, with backoff, for as long as the broker is unavailable or full, or another writer wins a
// compare-and-set. It does not give up before workCtx ends, because a request that has been sent would then be missing
// from the history. A call that keeps failing shows in the log, in a metric and in the installation's status. j is the
// job that the call is made for, or nil.
func (d *Dispatcher) retryBroker(j *job, call func(context.Context) error) error {
	var failingSince time.Time
	stalled := false
	defer func() {
		if stalled {
			d.endStall()
		}
	}()
	for wait := 10 * time.Millisecond; ; wait = min(2*wait, time.Second) {
		err := call(d.workCtx)
		temporary := apierr.Is(err, apierr.KindUnavailable) || apierr.Is(err, apierr.KindExhausted) ||
			errors.Is(err, broker.ErrConflict)
		if !temporary {
			return err
		}
		if failingSince.IsZero() {
			failingSince = time.Now()
		}
		if time.Since(failingSince) >= stalledAfter {
			d.reportStall(j, err, !stalled)
			stalled = true
		}
		if !broker.Sleep(d.workCtx, wait) {
			return d.workCtx.Err()
		}
	}
}

func (d *Dispatcher) reportStall(j *job, err error, isNew bool) {
	s := &d.stalled
	s.mu.Lock()
	defer s.mu.Unlock()
	if isNew {
		s.count++
		d.metrics.stalled.Set(float64(s.count))
	}
	d.ReportStalled(err.Error())
	if time.Since(s.loggedAt) < stalledLogInterval {
		return
	}
	s.loggedAt = time.Now()
	logger := d.Logger
	if j != nil {
		logger = d.loggerFor(j)
	}
	logger.Warn("a call to the broker keeps failing, and is still being retried", "stalled", s.count, "error", err)
}

func (d *Dispatcher) endStall() {
	s := &d.stalled
	s.mu.Lock()
	defer s.mu.Unlock()
	s.count--
	d.metrics.stalled.Set(float64(s.count))
	if s.count == 0 {
		d.ReportStalled("")
	}
}
