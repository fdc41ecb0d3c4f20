package dispatcher

import (
	"context"
	"fmt"

	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A delivery is handed off when it leaves its message for a new queue entry: a schedule or a place in a lane.

// ensureSingleEntry must be called before a hand-off. If the job's message was redelivered after a crash, the crashed
// dispatcher may already have handed the delivery off in a batch. Starting a new generation makes that entry obsolete,
// so the delivery's retry plan cannot run twice.
func (d *Dispatcher) ensureSingleEntry(j *job) error {
	if !j.maybeRepeated || !d.Queues.Batchable(j.queued) {
		return nil
	}
	return d.retryBroker(j, func(ctx context.Context) error {
		generation, err := d.Registry.StartGeneration(ctx, j.message.Fingerprint(), j.id())
		if err != nil {
			return fmt.Errorf("start a new generation: %w", err)
		}
		j.queued.Generation, j.maybeRepeated = generation, false
		return nil
	})
}

// isObsolete reports whether a later generation has replaced the job's queue entry. That is not so if this very message
// started that generation: the dispatcher may then have crashed before it stored the new entry.
func (d *Dispatcher) isObsolete(j *job) bool {
	current := d.Registry.GenerationOf(j.id())
	if j.manual() || current.Number <= j.queued.GetGeneration() {
		return false
	}
	if current.Source == j.message.Fingerprint() {
		j.maybeRepeated = true
		return false
	}
	return true
}

// adoptFreshPlan restarts the job's retry plan if a recovery has started a fresh one and kept this queue entry.
func (d *Dispatcher) adoptFreshPlan(j *job) {
	current := d.Registry.GenerationOf(j.id())
	if j.manual() || current.Plan <= j.queued.GetPlan() || d.isObsolete(j) {
		return
	}
	j.queued.Plan, j.queued.Attempts, j.queued.Trigger = current.Plan, 0, pb.Trigger_TRIGGER_RECOVERY
	j.queued.Revision = max(j.queued.GetRevision(), current.Plan) // The deadline is derived from the registry.
}

// scheduleJob has JetStream put the job's delivery into a retry queue at its due time.
func (d *Dispatcher) scheduleJob(j *job) error {
	if err := d.ensureSingleEntry(j); err != nil {
		return err
	}
	return d.schedule(j, j.queued)
}

// schedule stores a schedule on behalf of j.
func (d *Dispatcher) schedule(j *job, queued *storedpb.QueuedDelivery) error {
	store := d.Queues.Schedule
	return d.retryBroker(j, func(ctx context.Context) error {
		err := store(ctx, queued)
		store = d.Queues.ScheduleAgain
		if err != nil {
			return fmt.Errorf("schedule a retry: %w", err)
		}
		return nil
	})
}

// enqueue adds the job's delivery to the end of a lane.
func (d *Dispatcher) enqueue(j *job, to queue.Lane) error {
	batched, err := d.enqueueInBatch(j, to)
	if batched || err != nil {
		return err
	}
	_, err = d.enqueueSingly(j, to)
	return err
}

// enqueueInBatch adds the job's delivery to the back part of a lane if many deliveries are arriving, or if batches are
// already waiting there, which it must not overtake. It reports whether it did.
func (d *Dispatcher) enqueueInBatch(j *job, to queue.Lane) (bool, error) {
	if err := d.ensureSingleEntry(j); err != nil {
		return false, err
	}
	movingToFront := j.lane != nil && j.lane.Lane == to.Back()
	if movingToFront || !d.Queues.Batchable(j.queued) {
		return false, nil
	}
	batched, err := d.Queues.EnqueueInBatch(d.workCtx, to, j.queued, !d.lanes.anyBusy(to.Back()))
	if batched {
		d.laneFilled(to.Back())
	}
	return batched, err
}

// enqueueSingly adds the job's delivery to the front part of a lane, and returns its sequence in LANES.
func (d *Dispatcher) enqueueSingly(j *job, to queue.Lane) (seq uint64, err error) {
	err = d.retryBroker(j, func(ctx context.Context) (err error) {
		seq, err = d.Queues.Enqueue(ctx, to, j.queued, j.message)
		if err != nil {
			return fmt.Errorf("add to a lane: %w", err)
		}
		return nil
	})
	if err == nil {
		d.laneFilled(to)
	}
	return seq, err
}
