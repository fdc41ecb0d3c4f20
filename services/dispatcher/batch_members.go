package dispatcher

import (
	"errors"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

const (
	// minBatchWait is how long a delivery that is already late still waits for others, so that a backlog fills batches.
	minBatchWait = 250 * time.Millisecond
	// maxRetryBatchWait limits the wait of a retry. The others of its batch fall due at the same time.
	maxRetryBatchWait = time.Second
	// copiesInBatch is how often a payload is in memory: in its event, in its element, and in the request's body.
	copiesInBatch = 3
)

// sendInBatch takes the place of sendWhenAllowed for an endpoint that takes batches. Its results are those of step.
func (d *Dispatcher) sendInBatch(j *job, endpoint *registry.Endpoint) (done bool, err error) {
	host := d.target(endpoint).Host()
	timeout := d.slotTimeout(j, host)
	g := &group{sendBy: d.batchDeadline(j, endpoint), done: make(chan struct{})}
	defer g.release()

	err = d.addToGroup(g, j, endpoint, timeout)
	if unsendable, ok := errors.AsType[unsendableError](err); ok {
		return true, d.storeUnsendable(j, endpoint, unsendable)
	}
	if errors.Is(err, errNoRoom) {
		d.batches.flush(endpoint) // The room may be taken by the deliveries that wait in the endpoint's own batch.
		return d.waitForRoom(j, host, timeout)
	}
	if err != nil {
		return true, err
	}
	if j.queued.GetOrdered() {
		d.addFollowers(g, endpoint)
	}
	joined := d.joinBatch(g, endpoint, timeout)
	if !joined {
		return d.overflow(j, host, limiter.EndpointBusy)
	}
	j.dispatched()
	<-g.done
	g.release()
	switch {
	case g.result != nil:
		return true, d.storeOutcome(endpoint, *g.result, g.jobs...)
	case g.noSlot:
		return d.overflow(j, host, g.bottleneck)
	}
	return g.settled, g.err
}

// batchDeadline returns until when a delivery waits for others to share its request, on this process's clock.
func (d *Dispatcher) batchDeadline(j *job, endpoint *registry.Endpoint) time.Time {
	now := d.Broker.Now()
	ready := time.Unix(0, max(j.id().Time().UnixNano(), j.queued.GetDue()))
	wait := batchWait(j.queued.GetTrigger(), endpoint.Policy.Batch.MaxWait, now.Sub(ready))
	return time.Now().Add(min(wait, d.deadline(j, endpoint).Sub(now)/2))
}

// batchWait returns how much longer a delivery waits for others, given how long it has been ready to be sent.
func batchWait(trigger pb.Trigger, maxWait, waited time.Duration) time.Duration {
	switch trigger {
	case pb.Trigger_TRIGGER_MANUAL, pb.Trigger_TRIGGER_TEST:
		return 0
	case pb.Trigger_TRIGGER_RETRY, pb.Trigger_TRIGGER_RECOVERY:
		maxWait = min(maxWait, maxRetryBatchWait)
	default:
	}
	return min(max(maxWait-waited, minBatchWait), maxWait)
}

// addToGroup adds the job's delivery to a group, and reserves the memory for it. It returns errNoRoom if there is none,
// or if the group would become too large for one request.
func (d *Dispatcher) addToGroup(g *group, j *job, endpoint *registry.Endpoint, timeout time.Duration) error {
	message, releasePayload, err := d.loadMessage(j, endpoint, timeout)
	defer releasePayload()
	if err != nil {
		return err
	}
	element := profile.NewElement(message)
	size := len(element.JSON) + len(",")
	if len(g.jobs) > 0 && profile.BatchOverhead+g.size+size > delivery.MaxBatchBytes {
		return errNoRoom
	}
	releasePayload()
	release, err := d.reserveCopy(j, int64(copiesInBatch*size+smallBody))
	if err != nil {
		return err
	}
	g.jobs, g.elements, g.size = append(g.jobs, j), append(g.elements, element), g.size+size
	g.releases = append(g.releases, release)
	return nil
}

// addFollowers adds the deliveries that follow the head of an ordered queue, as far as they can be sent with it. If the
// whole endpoint is ordered, no other group can fill the batch, so it also waits for more deliveries to arrive.
func (d *Dispatcher) addFollowers(g *group, endpoint *registry.Endpoint) {
	head, limits := g.jobs[0], endpoint.Policy.Batch
	for len(g.jobs) < limits.MaxEvents {
		entry, err := d.Queues.After(d.workCtx, g.jobs[len(g.jobs)-1].position)
		if errors.Is(err, broker.ErrNotFound) && head.subject == nil {
			interval := min(max(limits.MaxWait/10, 10*time.Millisecond), time.Until(g.sendBy))
			if interval > 0 && broker.Sleep(d.fetchCtx, interval) {
				continue
			}
		}
		if err != nil {
			break
		}
		added := d.addFollower(g, entry, endpoint)
		if !added {
			break
		}
	}
	if head.subject == nil {
		g.sendBy = time.Now()
	}
}

// addFollower reports whether it added the entry. One that needs anything but an attempt is left for when it is first.
func (d *Dispatcher) addFollower(g *group, entry queue.Entry, endpoint *registry.Endpoint) bool {
	head := g.jobs[0]
	j := &job{
		queued: head.progress.restore(entry.Delivery), position: entry.Position,
		message: head.message, lane: head.lane, subject: head.subject,
	}
	if err := d.catchUpWithRegistry(j); err != nil {
		return false
	}
	d.adoptFreshPlan(j)
	if !d.canSend(j, endpoint) {
		return false
	}
	err := d.catchPanic(func() error { return d.addToGroup(g, j, endpoint, 0) })
	return err == nil
}
