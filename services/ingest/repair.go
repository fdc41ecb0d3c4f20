package ingest

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// requeueLost queues those of a tenant's overdue deliveries again that certainly have no queue entry.
//
// An entry moves from a schedule to a shared queue, from there perhaps to a lane, and finally into a record in the
// history. The checks follow that order, so an entry that moves on while they run is found by a later one.
func (r *reconciler) requeueLost(ctx context.Context, scope queue.Scope, rows []history.Delivery) error {
	var mark queue.Mark
	err := r.withCheckSlot(ctx, func() error {
		scheduled, err := r.Queues.Scheduled(ctx, scope.Tenant)
		if err != nil {
			return fmt.Errorf("list schedules: %w", err)
		}
		rows = slices.DeleteFunc(rows, func(row history.Delivery) bool { return scheduled[row.ID] })
		mark, err = r.Queues.Mark(ctx)
		return err
	})
	if err != nil || len(rows) == 0 {
		return err
	}
	for giveUp := time.Now().Add(drainTimeout); time.Now().Before(giveUp) && broker.Sleep(ctx, time.Second); {
		acknowledged := false
		err := r.withCheckSlot(ctx, func() (err error) {
			acknowledged, err = r.Queues.Acknowledged(ctx, mark, scope)
			if !acknowledged {
				return err
			}
			return r.requeueUnlessInLanes(ctx, scope.Tenant, rows)
		})
		if acknowledged || err != nil {
			return err
		}
	}
	return nil // The tenant has a backlog. A later pass looks again.
}

func (r *reconciler) withCheckSlot(ctx context.Context, check func() error) error {
	if err := r.checkSlots.Acquire(ctx, 1); err != nil {
		return err
	}
	defer r.checkSlots.Release(1)
	return check()
}

func (r *reconciler) requeueUnlessInLanes(ctx context.Context, tenant id.UID, rows []history.Delivery) error {
	lanes, err := r.checkLanes(ctx)
	if err != nil {
		return err
	}
	rows = slices.DeleteFunc(rows, func(row history.Delivery) bool { return lanes.find(ctx, row) != inNoLane })
	queued, err := r.requeue(ctx, tenant, rows, sourceLost)
	if queued > 0 {
		r.repaired.WithLabelValues("lost").Add(float64(queued))
		r.Logger.Warn("queued pending deliveries again whose queue entries were lost",
			"tenant", r.tenantID(tenant), "deliveries", queued)
	}
	return err
}

// expire has the dispatchers expire those of a tenant's deliveries that are still pending.
func (r *reconciler) expire(ctx context.Context, tenant id.UID, rows []history.Delivery) error {
	queued, err := r.requeue(ctx, tenant, rows, sourceExpired)
	r.repaired.WithLabelValues("expired").Add(float64(queued))
	return err
}

// requeue gives a new generation and a new queue entry to each delivery that has not changed since it was read. It
// returns their number.
func (r *reconciler) requeue(ctx context.Context, tenant id.UID, rows []history.Delivery, source uint64) (int, error) {
	r.requeueing.Lock()
	defer r.requeueing.Unlock()
	queued := 0
	for page := range slices.Chunk(rows, reconcilePageSize) {
		entries, err := r.unchangedEntries(ctx, tenant, page)
		if err != nil {
			return queued, err
		}
		if len(entries) == 0 {
			continue
		}
		ids := make([]id.ID, len(entries))
		for i, entry := range entries {
			ids[i] = id.FromBytes(entry.GetDelivery())
		}
		generation, err := r.Registry.StartGeneration(ctx, source, ids...)
		if err != nil {
			return queued, fmt.Errorf("start a generation: %w", err)
		}
		for _, entry := range entries {
			endpoint := r.Registry.EndpointOfDelivery(tenant, id.UID(entry.GetEndpoint()))
			entry.Generation = generation
			entry.Ordered = source == sourceLost && endpoint != nil && endpoint.Policy.Ordered
		}
		if err := r.enqueueEntries(ctx, tenant, entries); err != nil {
			return queued, err
		}
		queued += len(entries)
	}
	return queued, nil
}

// unchangedEntries waits for the history to catch up, and returns a queue entry for each of the deliveries that is
// still pending with the same attempts and the same due time. The entries continue the retry plan where it stopped.
func (r *reconciler) unchangedEntries(
	ctx context.Context, tenant id.UID, rows []history.Delivery,
) ([]*storedpb.QueuedDelivery, error) {
	if err := cmp.Or(r.History.CatchUp(ctx), r.Registry.Sync(ctx)); err != nil {
		return nil, err
	}
	current, err := r.History.Reread(ctx, tenant, rows)
	if err != nil {
		return nil, fmt.Errorf("read deliveries: %w", err)
	}
	locations, err := r.History.EventLocations(ctx, tenant, rows)
	if err != nil {
		return nil, fmt.Errorf("locate events: %w", err)
	}
	var entries []*storedpb.QueuedDelivery
	for _, row := range rows {
		now, found := current[row.ID]
		if !found || now.NextAttempt() != row.NextAttempt() || now.Attempts != row.Attempts || now.Plan != row.Plan {
			continue
		}
		// If the event is gone, the sequence is 0, and the dispatcher cancels the delivery.
		entry := r.queuedDelivery(row, row.ID, locations[row.Event].Seq, pb.Trigger_TRIGGER_RETRY)
		entry.Attempts, entry.Due = int32(row.Attempts), min(row.NextAttempt(), r.Broker.Now().UnixNano())
		if entry.GetPlan() != 0 {
			entry.Attempts = 0 // The history does not say how many of the attempts belong to the latest plan.
		}
		entries = append(entries, entry)
	}
	return entries, nil
}

// enqueueEntries adds ordered entries to their lanes, in order, and all others to the tenant's retry queue.
func (s *Service) enqueueEntries(ctx context.Context, tenant id.UID, entries []*storedpb.QueuedDelivery) error {
	var unordered []*storedpb.QueuedDelivery
	for _, entry := range entries {
		if !entry.GetOrdered() {
			unordered = append(unordered, entry)
		} else if _, err := s.Queues.Enqueue(ctx, queue.EndpointLane(entry), entry, nil); err != nil {
			return fmt.Errorf("add to an ordered lane: %w", err)
		}
	}
	return s.Queues.EnqueueBatch(ctx, tenant, unordered)
}

func (r *reconciler) tenantID(uid id.UID) string {
	if tenant := r.Registry.TenantByUID(uid); tenant != nil {
		return tenant.GetId()
	}
	return "(deleted)"
}
