package dispatcher

import (
	"context"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// registryCheckInterval limits how often a suspended lane checks a registry that keeps changing.
const registryCheckInterval = 50 * time.Millisecond

// suspension says how long a lane must not be read, because its first delivery cannot be sent yet.
type suspension struct {
	until time.Time
	// stillValid returns false once a change in the registry may allow the delivery to proceed earlier.
	stillValid func() bool
}

// suspendLane leaves the job's delivery at the head of its lane, and stops reading that lane until a time or until the
// endpoint changes. A suspended lane costs neither CPU nor broker traffic.
func (d *Dispatcher) suspendLane(j *job, endpoint *registry.Endpoint, until time.Time) error {
	own := &suspension{until, func() bool {
		if d.Registry.EndpointOfDelivery(j.tenant(), j.endpoint()) != endpoint {
			return false
		}
		return j.queued.GetWakeUp() || !d.isObsolete(j) &&
			(j.manual() || !d.Registry.IsCancelled(j.id())) && !d.Registry.IsCancelled(j.eventID())
	}}
	// If several deliveries of one fetch suspend the lane, the earliest time applies.
	for {
		other := j.lane.suspension.Load()
		if other != nil && !until.Before(other.until) {
			return errRedeliver
		}
		swapped := j.lane.suspension.CompareAndSwap(other, own)
		if swapped {
			return errRedeliver
		}
	}
}

func (d *Dispatcher) waitOutSuspension(s *suspension) {
	ctx, cancel := context.WithTimeout(d.fetchCtx, s.until.Sub(d.Broker.Now()))
	defer cancel()
	for {
		changed := d.Registry.Changed()
		if !s.stillValid() {
			return
		}
		select {
		case <-changed:
			broker.Sleep(ctx, registryCheckInterval)
		case <-ctx.Done():
			return
		}
	}
}

// enqueuePaused moves the delivery of a paused or disabled endpoint to that endpoint's lane.
//
// A suspended lane resumes when its first delivery expires. That is early enough for new deliveries, which arrive in
// the order in which they expire. Any other delivery may be older than those ahead of it, so it gets an expiry timer: a
// scheduled message that points at its place in the lane. A delivery in a batch has no such place, and is expired by
// the reconciler instead.
func (d *Dispatcher) enqueuePaused(j *job, deadline time.Time) error {
	lane := queue.EndpointLane(j.queued)
	batched, err := d.enqueueInBatch(j, lane)
	if batched || err != nil {
		return err
	}
	isNew := j.origin() == fromEvents && j.queued.GetTrigger() != pb.Trigger_TRIGGER_REPLAY
	j.queued.Alarmed = !isNew && j.origin() != fromOwnBatch
	seq, err := d.enqueueSingly(j, lane)
	if err != nil || !j.queued.GetAlarmed() {
		return err
	}
	timer := proto.CloneOf(j.queued)
	timer.HeldSeq, timer.Due = seq, deadline.UnixNano()
	return d.schedule(j, timer)
}

// expireInLane handles an expiry timer. It expires the timer's delivery, if that is still waiting in its lane.
func (d *Dispatcher) expireInLane(j *job, endpoint *registry.Endpoint) error {
	var inLane bool
	err := d.retryBroker(j, func(ctx context.Context) (err error) {
		inLane, err = d.Queues.InLane(ctx, j.queued)
		return err
	})
	// If the endpoint has been deleted, or its deadline extended, the lane's own consumer deals with the delivery.
	if err != nil || !inLane || endpoint == nil || d.deadline(j, endpoint).UnixNano() > j.queued.GetDue() {
		return err
	}
	if !d.Registry.IsCancelled(j.id()) {
		if err := d.finish(j, endpoint, expired()); err != nil {
			return err
		}
	}
	return d.retryBroker(j, func(ctx context.Context) error { return d.Queues.RemoveFromLane(ctx, j.queued) })
}
