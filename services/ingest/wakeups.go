package ingest

import (
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// The queue of a subject rests until the retry of its first delivery is due. Ingest wakes it earlier when that delivery
// is cancelled, and the reconciler wakes it when the scheduled wake-up seems to be lost. A needless wake-up is
// harmless.

const (
	// maxWakeUpsPerPass limits the wake-ups that one pass of the reconciler sends.
	maxWakeUpsPerPass = 2000
	// wakeUpRepeatDelay is how long the reconciler waits before it wakes a queue for the same delivery again.
	wakeUpRepeatDelay = 5 * time.Minute
)

// wakeSubject wakes the queue in which the delivery d of an event waits.
func (s *Service) wakeSubject(ctx context.Context, d *storedpb.QueuedDelivery, event *storedpb.Event) error {
	d.SubjectKey, d.Revision = queue.SubjectKey(d, event), s.Registry.Revision()
	lane, err := s.Queues.EnqueueWakeUp(ctx, queue.WakeUp(d))
	if err != nil {
		return fmt.Errorf("wake a subject's queue: %w", err)
	}
	s.Queues.AnnounceLane(lane)
	return nil
}

// wakeSubjectOfRow is like wakeSubject, for a delivery in the history.
func (s *Service) wakeSubjectOfRow(ctx context.Context, row history.Delivery) error {
	event, err := s.History.Event(ctx, row.Tenant, id.Event.Format(row.Event))
	if err != nil {
		return fmt.Errorf("read event: %w", err)
	}
	return s.wakeSubject(ctx, s.queuedDelivery(row, row.ID, event.Seq, pb.Trigger_TRIGGER_RETRY), event.Event)
}

// clearErased frees the queues that the deliveries of an erased event are waiting in. If it fails, those entries are
// dropped when their turn comes.
func (s *Service) clearErased(ctx context.Context, owner id.UID, event *storedpb.Event) {
	for _, target := range event.GetTargets() {
		endpoint := s.Registry.EndpointByUID(id.UID(target.GetEndpoint()))
		if endpoint == nil || endpoint.Tenant != owner && owner != id.System {
			continue
		}
		d := &storedpb.QueuedDelivery{
			Delivery: id.FromBytes(event.GetId()).WithIndex(uint16(target.GetIndex())).Bytes(), Event: event.GetId(),
			Tenant: uint64(endpoint.Tenant), Endpoint: uint64(endpoint.UID),
		}
		if endpoint.Policy.BySubject {
			_ = s.wakeSubject(ctx, d, event)
		} else if endpoint.Spec.GetPolling() {
			_ = s.Queues.Withdraw(ctx, d)
		}
	}
}

// needsWakeUp reports whether an overdue delivery in a subject's queue may have lost its scheduled wake-up. A wake-up
// for a first attempt is stored with the queue itself, so it cannot be lost alone.
func (r *reconciler) needsWakeUp(row history.Delivery) bool {
	_, recent := r.woken[row.ID]
	return !recent && (row.Attempts > 0 || row.DeliverAt != 0)
}

func (r *reconciler) wakeSubjects(ctx context.Context, rows []history.Delivery) {
	maps.DeleteFunc(r.woken, func(_ id.ID, at time.Time) bool { return time.Since(at) > wakeUpRepeatDelay })
	for _, row := range rows {
		r.woken[row.ID] = time.Now()
		if err := r.wakeSubjectOfRow(ctx, row); err != nil && ctx.Err() == nil {
			r.Logger.Warn("cannot wake the queue of an overdue delivery", "tenant", r.tenantID(row.Tenant),
				"delivery", id.Delivery.Format(row.ID), "error", err)
		}
	}
}
