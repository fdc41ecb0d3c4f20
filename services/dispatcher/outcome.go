package dispatcher

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// outcome is the result of one attempt.
type outcome struct {
	egress.Response
	verdict  delivery.Verdict
	started  time.Time
	duration time.Duration
	// random decides the jitter of the retry. The deliveries of one batch share it, so that they are retried together.
	random float64
}

func (o outcome) ended() time.Time { return o.started.Add(o.duration) }

// storeOutcome stores an attempt's record and then, if the delivery is still pending, schedules its retry. Any further
// jobs are the ordered deliveries that were sent in a batch with the first.
func (d *Dispatcher) storeOutcome(endpoint *registry.Endpoint, o outcome, jobs ...*job) error {
	pending, errs := make([]bool, len(jobs)), make([]error, len(jobs))
	var followers sync.WaitGroup
	for i := 1; i < len(jobs); i++ {
		followers.Go(func() {
			errs[i] = d.catchPanic(func() (err error) {
				pending[i], err = d.recordAttempt(jobs[i], endpoint, o)
				return err
			})
		})
	}
	pending[0], errs[0] = d.recordAttempt(jobs[0], endpoint, o)
	followers.Wait()
	switch err := errors.Join(errs...); {
	case err != nil:
		return err
	case jobs[0].queued.GetOrdered():
		return d.advanceQueue(endpoint, jobs, pending)
	case pending[0]:
		return d.scheduleJob(jobs[0])
	}
	return nil
}

// recordAttempt stores the record of one delivery's attempt, and reports whether the delivery needs a retry.
func (d *Dispatcher) recordAttempt(j *job, endpoint *registry.Endpoint, o outcome) (pending bool, err error) {
	record := &storedpb.Record{Time: o.started.UnixNano(), Attempt: &storedpb.Attempt{
		EndpointId: endpoint.Spec.GetId(), Url: o.URL, Duration: int64(o.duration), Trigger: j.queued.GetTrigger(),
		StatusCode: int32(o.Status), Error: o.Err, ResponseBody: o.Body,
	}}
	if o.verdict != delivery.Accept {
		record.Attempt.ResponseHeaders = o.RecordedHeaders()
	}
	if err := d.planNextAttempt(j, endpoint, o, record); err != nil {
		return false, err
	}
	// The health is updated first, so that anyone who sees the record of a 410 also sees the endpoint disabled.
	d.updateHealth(endpoint, o, j.event.GetType())
	err = d.storeRecord(j, endpoint, record)
	return record.GetState() == delivery.Pending, err
}

// planNextAttempt applies the endpoint's policy to an outcome. It sets the delivery's new state in record and, if there
// is to be a retry, advances j.queued to that retry.
func (d *Dispatcher) planNextAttempt(j *job, endpoint *registry.Endpoint, o outcome, record *storedpb.Record) error {
	if j.manual() { // A manual attempt that fails leaves the state and the retry plan as they are.
		if o.verdict == delivery.Accept {
			record.State = delivery.Delivered
		}
		return nil
	}
	d.adoptFreshPlan(j)
	result := delivery.Outcome{
		Attempts: int(j.queued.GetAttempts()) + 1, Verdict: o.verdict,
		Start: d.Registry.PlanStart(j.id(), j.queued.GetDeliverAt()),
		At:    o.ended(), Deadline: d.deadline(j, endpoint), Random: o.random,
	}
	if endpoint.Profile.HonoursRetryAfter {
		result.RetryAfter, result.MaxRetryAfterFactor = o.RetryAfter, endpoint.Profile.MaxRetryAfterFactor
	}
	if o.Err.GetKind() == pb.ErrorKind_ERROR_KIND_TIMEOUT && len(endpoint.Spec.GetPolicy().GetRetryDelays()) == 0 {
		result.MinDelay = endpoint.Profile.MinDelayAfterTimeout
	}
	next := endpoint.Policy.Next(result)
	record.State, record.Reason = next.State, next.Reason
	if next.State != delivery.Pending {
		return nil
	}
	j.queued.Attempts++
	j.queued.Trigger, j.queued.Due = pb.Trigger_TRIGGER_RETRY, next.Due.UnixNano()
	latest, err := d.reopenWindow(j)
	if err != nil {
		return fmt.Errorf("reopen the coalescing window: %w", err)
	}
	if latest != nil {
		record.State, record.Carrier = delivery.Coalesced, latest
	} else {
		record.NextAttemptAt = j.queued.GetDue()
	}
	return nil
}

// finish records a final state that was reached without an attempt. endpoint is nil if it has been deleted.
func (d *Dispatcher) finish(j *job, endpoint *registry.Endpoint, record *storedpb.Record) error {
	if j.manual() {
		return nil // A manual attempt that is never made does not change the delivery.
	}
	if j.queued.GetWakeUp() {
		return nil // It only names a delivery.
	}
	record.Time = d.Broker.Now().UnixNano()
	if err := d.storeRecord(j, endpoint, record); err != nil {
		return err
	}
	return d.clearOtherEntry(j, endpoint)
}

// clearOtherEntry is called when a delivery has ended by way of a second queue entry, such as a manual retry. Its first
// entry may still be offered to pollers, or be blocking its subject until a distant retry.
func (d *Dispatcher) clearOtherEntry(j *job, endpoint *registry.Endpoint) error {
	switch {
	case endpoint == nil:
		return nil
	case endpoint.Spec.GetPolling():
		return d.retryBroker(j, func(ctx context.Context) error { return d.Queues.Withdraw(ctx, j.queued) })
	case endpoint.Policy.BySubject && !j.queued.GetOrdered():
		return d.wakeQueueOf(j)
	}
	return nil
}

func (d *Dispatcher) storeRecord(j *job, endpoint *registry.Endpoint, record *storedpb.Record) error {
	record.Delivery, record.Plan = j.queued.GetDelivery(), j.queued.GetPlan()
	store := d.Log.Record
	// Nothing waits for the record of a successful first attempt, except for the slot that the job still holds.
	if record.GetState() == delivery.Delivered && j.origin() == fromEvents && d.Limiter.MostlyFree() {
		store = d.Log.RecordDeferred
	}
	err := d.retryBroker(j, func(ctx context.Context) error { return store(ctx, j.tenant(), record) })
	if err != nil {
		return fmt.Errorf("store a record: %w", err)
	}
	d.metrics.countFinalState(record.GetState())
	switch state := record.GetState(); {
	case state == delivery.Delivered && (j.manual() || d.isObsolete(j)):
		// The delivery has another queue entry, which must not be sent now.
		if err := d.retryBroker(j, func(ctx context.Context) error { return d.Registry.Cancel(ctx, j.id()) }); err != nil {
			return fmt.Errorf("cancel the other queue entry: %w", err)
		}
		return d.clearOtherEntry(j, endpoint)
	case (state == delivery.Shelved || state == delivery.Expired) && !d.Registry.IsCancelled(j.id()):
		return d.publishDeliveryFailed(j, endpoint, record)
	}
	return nil
}

func cancelled(reason storedpb.Reason) *storedpb.Record {
	return &storedpb.Record{State: delivery.Cancelled, Reason: reason}
}

func expired() *storedpb.Record {
	return &storedpb.Record{State: delivery.Expired, Reason: storedpb.Reason_REASON_OUT_OF_TIME}
}

func coalesced(into []byte) *storedpb.Record {
	return &storedpb.Record{State: delivery.Coalesced, Carrier: into}
}
