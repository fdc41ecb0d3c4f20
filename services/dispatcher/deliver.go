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
	if err := d.catchUpWithRegistry(j); err != nil {
		return err
	}
	if j.queued.GetWakeUp() {
		return d.wakeSubject(j)
	}
	if j.queued.GetOrdered() && j.subject == nil {
		if d.removesFromLaneDirectly(j) {
			present, err := d.isStillInLane(j)
			if !present || err != nil {
				return err
			}
		}
		if err := d.restoreLaneProgress(j); err != nil {
			return err
		}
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

// catchUpWithRegistry waits until this dispatcher has seen every change that the delivery depends on.
func (d *Dispatcher) catchUpWithRegistry(j *job) error {
	if err := d.Registry.WaitForRevision(d.workCtx, j.queued.GetRevision()); err != nil {
		return fmt.Errorf("wait for the registry: %w", err)
	}
	if j.queued.GetOrdered() && j.queued.GetTrigger() == pb.Trigger_TRIGGER_RECOVERY {
		// The entry that this one replaced may have been delivered a moment ago, by another dispatcher.
		if err := d.retryBroker(j, d.Registry.Sync); err != nil {
			return fmt.Errorf("synchronise the registry: %w", err)
		}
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
		if endpoint.Policy.Batch.Enabled() {
			return d.sendInBatch(j, endpoint)
		}
		return d.sendWhenAllowed(j, endpoint)
	case actionOffer:
		err = d.offer(j, endpoint)
	case actionSortBySubject:
		err = d.sortBySubject(j)
	case actionYield:
		err = errStaysInQueue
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
		if j.subject != nil {
			return true, j.subject.waitUntil(next.until)
		}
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
		now: d.now(j), queued: j.queued, origin: j.origin(),
		inSubjectQueue:    j.subject != nil,
		inPollLane:        j.lane != nil && j.lane.Kind == queue.KindPoll,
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
		f.endpointPolls = endpoint.Spec.GetPolling()
		f.orderedBySubject = endpoint.Policy.BySubject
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
	host := d.target(endpoint).Host()
	timeout := d.slotTimeout(j, host)
	slot, bottleneck := d.acquireSlot(endpoint, host, timeout)
	if slot == nil {
		return d.overflow(j, host, bottleneck)
	}
	defer slot.Close()
	if !d.canSend(j, endpoint) { // Anything may have changed during the wait for the slot.
		return false, nil
	}
	message, release, err := d.loadMessage(j, endpoint, timeout)
	defer release()
	if unsendable, ok := errors.AsType[unsendableError](err); ok {
		j.dispatched()
		return true, d.storeUnsendable(j, endpoint, unsendable)
	}
	if errors.Is(err, errNoRoom) {
		return d.waitForRoom(j, host, timeout)
	}
	if err != nil {
		return true, err
	}
	j.dispatched()
	claimed, err := d.claim(j, endpoint)
	if !claimed || err != nil {
		return true, err
	}
	result := d.attempt(endpoint, message, slot, j)
	release()
	return true, d.storeOutcome(endpoint, result, j)
}

func (d *Dispatcher) acquireSlot(
	endpoint *registry.Endpoint, host string, timeout time.Duration,
) (*limiter.Slot, limiter.Bottleneck) {
	return d.Limiter.Acquire(d.fetchCtx, limiter.Request{
		Tenant: endpoint.Tenant, Endpoint: endpoint.UID, Host: host,
		MaxInFlight: endpoint.Policy.Concurrency(), Rate: endpoint.Policy.RatePerSecond, HostCap: d.HostCap,
	}, timeout)
}

// canSend reports whether the delivery is still to be sent now, with these settings of its endpoint.
func (d *Dispatcher) canSend(j *job, endpoint *registry.Endpoint) bool {
	current := d.Registry.EndpointOfDelivery(j.tenant(), j.endpoint())
	return current != nil && versionOf(current) == versionOf(endpoint) &&
		decide(d.gatherFacts(j, current)).action == actionSend
}

// overflow deals with a delivery that could not be sent in time. Its results are those of step.
func (d *Dispatcher) overflow(j *job, host string, bottleneck limiter.Bottleneck) (done bool, err error) {
	next := decideOverflow(j.origin(), bottleneck, d.fetchCtx.Err() != nil)
	if j.subject != nil && next != keepWaiting {
		return true, errStaysInQueue // The delivery cannot move, so a new wake-up waits in the lane in its place.
	}
	switch next {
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
