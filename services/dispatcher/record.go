package dispatcher

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// An outcome is an attempt that is over.
type outcome struct {
	egress.Response
	verdict delivery.Verdict
	began   time.Time
	took    time.Duration
}

// conclude stores an attempt's record, and then whatever is to follow it.
func (d *Dispatcher) conclude(j *job, endpoint *registry.Endpoint, o outcome) error {
	record := &storedpb.Record{Time: o.began.UnixNano(), Attempt: &storedpb.Attempt{
		EndpointId: endpoint.Spec.GetId(), Url: o.URL, Duration: int64(o.took), Trigger: j.GetTrigger(),
		StatusCode: int32(o.Status), Error: o.Err, ResponseBody: o.Body,
	}}
	if err := d.plan(j, endpoint, o, record); err != nil {
		return err
	}
	// An endpoint that is gone is disabled first, so that whoever sees the record also sees that.
	d.watchHealth(endpoint, o)
	if err := d.store(j, endpoint, record); err != nil || record.GetState() != delivery.Pending {
		return err
	}
	if j.GetOrdered() {
		return d.stayAtHead(j)
	}
	return d.insist(func(ctx context.Context) error { return d.Queues.Schedule(ctx, j.Ticket) })
}

// plan fills in what the attempt means for the delivery, and moves the ticket on to the next attempt.
func (d *Dispatcher) plan(j *job, endpoint *registry.Endpoint, o outcome, record *storedpb.Record) error {
	if j.manual() {
		if o.verdict == delivery.Accept {
			record.State = delivery.Delivered
		}
		return nil
	}
	ended := delivery.Outcome{
		Attempts: int(j.GetAttempts()) + 1, Verdict: o.verdict,
		At: o.began.Add(o.took), Deadline: d.deadline(j, endpoint), Chance: rand.Float64(),
	}
	if endpoint.Profile.HonoursRetryAfter {
		ended.RetryAfter = o.RetryAfter
	}
	step := endpoint.Policy.Next(ended)
	if record.State, record.Reason = step.State, step.Reason; step.State != delivery.Pending {
		return nil
	}
	j.Attempts, j.Trigger, j.Due = j.GetAttempts()+1, pb.Trigger_TRIGGER_RETRY, step.Due.UnixNano()
	carrier, err := d.occupy(j, true)
	if carrier != nil {
		record.State, record.Carrier = delivery.Coalesced, carrier
	} else {
		record.NextAttemptAt = j.GetDue()
	}
	return err
}

// end records a final state that no attempt led to. endpoint is nil if it has been deleted.
func (d *Dispatcher) end(j *job, endpoint *registry.Endpoint, record *storedpb.Record) error {
	if j.manual() {
		return nil // An attempt that was never made changes nothing.
	}
	record.Time = time.Now().UnixNano()
	return d.store(j, endpoint, record)
}

func (d *Dispatcher) store(j *job, endpoint *registry.Endpoint, record *storedpb.Record) error {
	record.Delivery = j.GetDelivery()
	if err := d.insist(func(ctx context.Context) error { return d.Log.Record(ctx, j.tenant(), record) }); err != nil {
		return err
	}
	d.metrics.count(record.GetState())
	switch state := record.GetState(); {
	case state == delivery.Delivered && j.manual():
		// The retry plan may still have a ticket waiting.
		return d.insist(func(ctx context.Context) error { return d.Registry.Cancel(ctx, j.id()) })
	case (state == delivery.Shelved || state == delivery.Expired) && !d.Registry.IsCancelled(j.id()):
		return d.noticeDelivery(j, endpoint, record)
	}
	return nil
}
