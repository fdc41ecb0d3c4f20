package dispatcher

import (
	"context"
	"errors"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

// How long a delivery waits in memory for a slot.
const (
	feedPatience      = 100 * time.Millisecond // Before it moves to a lane.
	congestedPatience = 5 * time.Millisecond   // The same, if others wait in that lane already.
	hostLanePatience  = 250 * time.Millisecond // Before it makes way for the host's other endpoints, if it is its own that is full.
	lanePatience      = 3 * time.Second        // Before it looks at its endpoint again.
)

// deliver returns nil once the broker holds all that follows from the job, so that its work can be acknowledged.
func (d *Dispatcher) deliver(j *job) (err error) {
	if j.GetAlarmed() && j.lane != nil {
		j.Alarmed = false
		defer d.disarm(j, &err)
	}
	if err := d.Registry.WaitForRevision(d.working, j.GetRevision()); err != nil {
		return err
	}
	if err := d.resume(j); err != nil {
		return err
	}
	for {
		endpoint := d.Registry.EndpointByUID(j.endpoint())
		if done, err := d.divert(j, endpoint); done || err != nil {
			return d.unlessGone(j, endpoint, err)
		}
		target := d.target(endpoint)
		slot, short := d.Gate.Enter(d.taking, limiter.Claim{
			Tenant: j.tenant(), Endpoint: j.endpoint(), Host: target.Host(),
			MaxInFlight: endpoint.Policy.Concurrency(), Rate: endpoint.Policy.RatePerSecond, HostCap: d.HostCap,
		}, d.patience(j, target.Host()))

		if slot != nil {
			if d.unchanged(j, endpoint) {
				defer slot.Close()
				j.decided()
				return d.unlessGone(j, endpoint, d.attempt(j, endpoint, target, slot))
			}
			slot.Close()
			continue
		}
		switch {
		case short == limiter.OfProcess && d.taking.Err() == nil:
			// A lane would not help. What stays in the feed shows that more dispatchers are needed.
		case j.lane == nil && short != limiter.OfEndpoint:
			return d.sideline(j, queue.HostLane(j.Ticket, target.Host()))
		case j.lane == nil, j.lane.Kind == queue.KindHost && short == limiter.OfEndpoint && d.taking.Err() == nil:
			return d.sideline(j, queue.EndpointLane(j.Ticket))
		case d.taking.Err() != nil:
			return errHandBack
		}
	}
}

// divert deals with a job that is not to be sent now, and reports whether this was one.
func (d *Dispatcher) divert(j *job, endpoint *registry.Endpoint) (done bool, err error) {
	now := time.Now()
	switch {
	case j.work.AckDeadlinePassed():
		return true, errHandBack
	case d.Registry.IsDeleted(j.tenant()):
		return true, nil
	case j.GetHeldSeq() != 0:
		return true, d.ring(j, endpoint)
	case d.Registry.IsCancelled(j.id()) && !j.manual():
		return true, nil // Whoever marked it has recorded why.
	case d.Registry.IsCancelled(j.eventID()):
		return true, d.end(j, endpoint, cancelled(storedpb.Reason_REASON_ERASED))
	case endpoint == nil:
		return true, d.end(j, endpoint, cancelled(storedpb.Reason_REASON_ENDPOINT_DELETED))
	}
	if replaced, err := d.replaced(j, endpoint); replaced || err != nil {
		return true, err
	}
	switch due := time.Unix(0, j.GetDue()); {
	case !now.Before(d.deadline(j, endpoint)):
		return true, d.end(j, endpoint, outOfTime())
	case due.After(now) && j.GetOrdered():
		return true, d.rest(j, endpoint, due)
	case due.After(now) && j.lane == nil && !j.scheduled:
		return true, d.insist(func(ctx context.Context) error { return d.Queues.Schedule(ctx, j.Ticket) })
	case j.joins(endpoint):
		return true, d.join(j, endpoint)
	case endpoint.Held() && !j.manual():
		return true, d.hold(j, endpoint)
	}
	return false, nil
}

// unchanged reports whether what divert saw still holds, after the wait for a slot.
func (d *Dispatcher) unchanged(j *job, endpoint *registry.Endpoint) bool {
	return d.untouched(j, endpoint) && !j.work.AckDeadlinePassed() && time.Now().Before(d.deadline(j, endpoint))
}

// untouched reports whether nobody has changed the job's endpoint, or marked its delivery or event.
func (d *Dispatcher) untouched(j *job, endpoint *registry.Endpoint) bool {
	return d.Registry.EndpointByUID(j.endpoint()) == endpoint &&
		(j.manual() || !d.Registry.IsCancelled(j.id())) && !d.Registry.IsCancelled(j.eventID())
}

// unlessGone ends the delivery if err says that its event can no longer be read.
func (d *Dispatcher) unlessGone(j *job, endpoint *registry.Endpoint, err error) error {
	switch {
	case errors.Is(err, broker.ErrTenantDeleted):
		return nil
	case errors.Is(err, broker.ErrNotFound):
		return d.end(j, endpoint, cancelled(storedpb.Reason_REASON_ERASED))
	case errors.Is(err, broker.ErrUnreadable):
		d.Logger.Error("cannot read a delivery's event", "delivery", j.id(), "error", err)
		return d.end(j, endpoint, cancelled(storedpb.Reason_REASON_UNREADABLE))
	}
	return err
}

func (d *Dispatcher) patience(j *job, host string) time.Duration {
	switch {
	case j.lane == nil && d.lanes.congested(queue.EndpointLane(j.Ticket), queue.HostLane(j.Ticket, host)):
		return congestedPatience
	case j.lane == nil:
		return feedPatience
	case j.lane.Kind == queue.KindHost:
		return hostLanePatience
	}
	return lanePatience
}

// deadline is when the delivery expires. A manual retry may be made for as long as the event is kept.
func (d *Dispatcher) deadline(j *job, endpoint *registry.Endpoint) time.Time {
	if j.manual() {
		return j.eventID().Time().Add(d.Broker.Retention())
	}
	return d.Registry.Deadline(endpoint, j.id(), j.eventID(), j.GetDeliverAt())
}

// manual reports whether the job is one attempt outside the retry plan.
func (j *job) manual() bool { return j.GetTrigger() == pb.Trigger_TRIGGER_MANUAL }

func cancelled(why storedpb.Reason) *storedpb.Record {
	return &storedpb.Record{State: delivery.Cancelled, Reason: why}
}

func outOfTime() *storedpb.Record {
	return &storedpb.Record{State: delivery.Expired, Reason: storedpb.Reason_REASON_OUT_OF_TIME}
}
