package dispatcher

import (
	"errors"
	"fmt"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

// How long a delivery waits in memory for a slot before decideOverflow is consulted.
const (
	// slotWaitTimeout applies to a delivery from a shared queue.
	slotWaitTimeout = 100 * time.Millisecond
	// congestedSlotWaitTimeout applies instead if other deliveries are already waiting in one of its lanes.
	congestedSlotWaitTimeout = 5 * time.Millisecond
	// hostLaneSlotWaitTimeout is short, because the delivery may be blocking the host's other endpoints.
	hostLaneSlotWaitTimeout = 250 * time.Millisecond
	// laneSlotWaitTimeout only determines how often the delivery checks whether its endpoint has changed.
	laneSlotWaitTimeout = 3 * time.Second
)

// deliver processes one delivery. It returns nil once the broker has stored everything that follows from it, which
// means that its message can be acknowledged.
func (d *Dispatcher) deliver(j *job) error {
	// The timer points at the delivery's place in this lane, so the flag must not follow it into another queue.
	hadExpiryTimer := j.queued.GetAlarmed() && j.lane != nil
	if hadExpiryTimer {
		j.queued.Alarmed = false
	}
	if err := d.Registry.WaitForRevision(d.workCtx, j.queued.GetRevision()); err != nil {
		return fmt.Errorf("wait for the registry: %w", err)
	}
	if j.queued.GetOrdered() && j.queued.GetTrigger() == pb.Trigger_TRIGGER_RECOVERY {
		// The entry that this one replaced may have been delivered a moment ago, by another dispatcher.
		if err := d.retryBroker(j, d.Registry.Sync); err != nil {
			return fmt.Errorf("synchronise the registry: %w", err)
		}
	}
	if err := d.restoreOrderedProgress(j); err != nil {
		return fmt.Errorf("read the progress of an ordered delivery: %w", err)
	}
	for {
		endpoint := d.Registry.EndpointOfDelivery(j.tenant(), j.endpoint())
		done, err := d.step(j, endpoint)
		if err != nil {
			return d.cancelIfEventIsGone(j, endpoint, err)
		}
		if done {
			break
		}
	}
	if hadExpiryTimer {
		_ = d.Queues.CancelExpiryTimer(d.workCtx, j.queued) // A timer that remains finds nothing to do when it fires.
	}
	return nil
}

// step makes one decision and carries it out. It returns false if the delivery needs another decision, because it has
// waited for a slot in the meantime. endpoint is nil if the endpoint has been deleted.
func (d *Dispatcher) step(j *job, endpoint *registry.Endpoint) (done bool, err error) {
	d.adoptFreshPlan(j)
	f := d.gatherFacts(j, endpoint)
	latest, err := d.supersededBy(j)
	if err != nil {
		return true, fmt.Errorf("read the coalescing window: %w", err)
	}
	f.superseded = latest != nil

	switch next := decide(f); next.action {
	case actionSend:
		return d.sendWhenAllowed(j, endpoint)
	case actionRedeliver:
		err = errRedeliver
	case actionDiscard:
	case actionCancel:
		err = d.finish(j, endpoint, cancelled(next.reason))
	case actionExpire:
		err = d.finish(j, endpoint, expired())
	case actionCoalesce:
		err = d.finish(j, endpoint, coalesced(latest))
	case actionSchedule:
		err = d.scheduleJob(j)
	case actionWaitInLane:
		err = d.suspendLane(j, endpoint, next.until)
	case actionEnqueue:
		err = d.enqueuePaused(j, f.deadline)
	case actionJoinWindow:
		err = d.joinWindow(j, endpoint)
	case actionExpireInLane:
		err = d.expireInLane(j, endpoint)
	}
	return true, err
}

// gatherFacts returns the facts that are known without I/O.
func (d *Dispatcher) gatherFacts(j *job, endpoint *registry.Endpoint) facts {
	f := facts{
		now: time.Now(), queued: j.queued, origin: j.origin(),
		ackDeadlinePassed: j.message.AckDeadlinePassed(),
		tenantDeleted:     d.Registry.IsDeleted(j.tenant()),
		obsolete:          d.isObsolete(j),
		cancelled:         d.Registry.IsCancelled(j.id()),
		payloadErased:     d.Registry.IsCancelled(j.eventID()),
		endpointDeleted:   endpoint == nil,
	}
	if endpoint != nil {
		f.endpointPaused = endpoint.Inactive()
		f.endpointUnreadable = endpoint.Unreadable
		f.endpointCancels = endpoint.CancelsDeliveries()
		f.endpointCoalesces = endpoint.Policy.CoalesceWindow > 0
		f.deadline = d.deadline(j, endpoint)
	}
	return f
}

func (j *job) origin() origin {
	switch {
	case j.fromSchedule:
		return fromRetries
	case j.lane == nil:
		return fromEvents
	case j.lane.Kind == queue.KindHost && j.lane.Batched:
		return fromHostBatch
	case j.lane.Kind == queue.KindHost:
		return fromHostLane
	case j.lane.Batched:
		return fromOwnBatch
	}
	return fromOwnLane
}

// sendWhenAllowed waits briefly for a slot and makes the attempt. Its results are those of step.
func (d *Dispatcher) sendWhenAllowed(j *job, endpoint *registry.Endpoint) (done bool, err error) {
	target := d.target(endpoint)
	timeout := d.slotTimeout(j, target.Host())
	slot, bottleneck := d.Limiter.Acquire(d.fetchCtx, limiter.Request{
		Tenant: j.tenant(), Endpoint: j.endpoint(), Host: target.Host(),
		MaxInFlight: endpoint.Policy.Concurrency(), Rate: endpoint.Policy.RatePerSecond, HostCap: d.HostCap,
	}, timeout)
	if slot == nil {
		return d.overflow(j, target.Host(), bottleneck)
	}
	defer slot.Close()
	// Anything may have changed during the wait for the slot.
	if d.Registry.EndpointOfDelivery(j.tenant(), j.endpoint()) != endpoint ||
		decide(d.gatherFacts(j, endpoint)).action != actionSend {
		return false, nil
	}
	content, release, err := d.loadContent(j, endpoint, timeout)
	defer release()
	if errors.Is(err, errNoRoom) {
		return d.overflow(j, target.Host(), limiter.EndpointBusy)
	}
	if err != nil {
		return true, err
	}
	j.dispatched()
	result, err := d.attempt(j, endpoint, target, slot, content)
	release()
	if result == nil {
		return true, err
	}
	return true, d.storeOutcome(j, endpoint, *result)
}

// overflow deals with a delivery that could not be sent in time. Its results are those of step.
func (d *Dispatcher) overflow(j *job, host string, bottleneck limiter.Bottleneck) (done bool, err error) {
	switch decideOverflow(j.origin(), bottleneck, d.fetchCtx.Err() != nil) {
	case moveToEndpointLane:
		err = d.enqueue(j, queue.EndpointLane(j.queued))
	case moveToHostLane:
		err = d.enqueue(j, queue.HostLane(j.queued, host))
	case redeliver:
		err = errRedeliver
	case keepWaiting:
		return false, nil
	}
	return true, err
}

func (d *Dispatcher) slotTimeout(j *job, host string) time.Duration {
	switch {
	case j.lane == nil && d.lanes.congested(queue.EndpointLane(j.queued), queue.HostLane(j.queued, host)):
		return congestedSlotWaitTimeout
	case j.lane == nil:
		return slotWaitTimeout
	case j.lane.Kind == queue.KindHost:
		return hostLaneSlotWaitTimeout
	}
	return laneSlotWaitTimeout
}

// cancelIfEventIsGone ends the delivery if err says that its event can no longer be read. It returns any other error.
func (d *Dispatcher) cancelIfEventIsGone(j *job, endpoint *registry.Endpoint, err error) error {
	switch {
	case errors.Is(err, broker.ErrTenantDeleted):
		return nil
	case errors.Is(err, broker.ErrNotFound):
		return d.finish(j, endpoint, cancelled(storedpb.Reason_REASON_ERASED))
	case errors.Is(err, broker.ErrUnreadable):
		d.loggerFor(j).Error("cannot read a delivery's event", "error", err)
		return d.finish(j, endpoint, cancelled(storedpb.Reason_REASON_UNREADABLE))
	}
	return err
}
