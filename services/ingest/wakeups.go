package ingest

import (
	"context"
	"fmt"
	"maps"
	"slices"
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
	// maxWakeUpsPerPass limits the scheduled deliveries, and separately the others, that one pass wakes queues for.
	maxWakeUpsPerPass = 2000
	// wakeUpRepeatDelay is how long the reconciler waits before it wakes a queue for the same delivery again.
	wakeUpRepeatDelay = 5 * time.Minute
)

// wakeSubject wakes the queue in which a delivery waits. d must have its SubjectKey.
func (s *Service) wakeSubject(ctx context.Context, d *storedpb.QueuedDelivery) error {
	d.Revision = s.Registry.Revision()
	lane, err := s.Queues.EnqueueWakeUp(ctx, queue.WakeUp(d))
	if err != nil {
		return fmt.Errorf("wake a subject's queue: %w", err)
	}
	s.Queues.AnnounceLane(lane)
	return nil
}

// entryInSubject returns a queue entry, with its SubjectKey, for a delivery in the history.
func (s *Service) entryInSubject(ctx context.Context, row history.Delivery) (*storedpb.QueuedDelivery, error) {
	event, err := s.History.Event(ctx, row.Tenant, id.Event.Format(row.Event))
	if err != nil {
		return nil, fmt.Errorf("read event: %w", err)
	}
	d := s.queuedDelivery(row, row.ID, event.Seq, pb.Trigger_TRIGGER_RETRY)
	d.SubjectKey = queue.SubjectKey(d, event.Event)
	return d, nil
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
			d.SubjectKey = queue.SubjectKey(d, event)
			_ = s.wakeSubject(ctx, d)
		} else if endpoint.Spec.GetPolling() {
			_ = s.Queues.Withdraw(ctx, d)
		}
	}
}

// sleepers collects overdue deliveries in the queues of subjects, which may have lost their wake-ups.
type sleepers struct {
	// A delivery that was scheduled is probably the first of its queue. The others are usually just waiting behind one,
	// so they are counted separately, and cannot crowd the first kind out.
	scheduled, others []history.Delivery
}

func (s *sleepers) add(row history.Delivery) {
	list := &s.others
	if row.Attempts > 0 || row.DeliverAt != 0 {
		list = &s.scheduled
	}
	if len(*list) < maxWakeUpsPerPass {
		*list = append(*list, row)
	}
}

func (r *reconciler) wakeSubjects(ctx context.Context, found sleepers) {
	maps.DeleteFunc(r.woken, func(_ id.ID, at time.Time) bool { return time.Since(at) > wakeUpRepeatDelay })
	checked := map[uint64]bool{}
	for _, row := range slices.Concat(found.scheduled, found.others) {
		r.woken[row.ID] = time.Now()
		if err := r.wakeUnlessScheduled(ctx, row, checked); err != nil && ctx.Err() == nil {
			r.Logger.Warn("cannot wake the queue of an overdue delivery", "tenant", r.tenantID(row.Tenant),
				"delivery", id.Delivery.Format(row.ID), "error", err)
		}
	}
}

// wakeUnlessScheduled wakes a delivery's queue, unless its next wake-up is not due yet or its key is in checked.
func (r *reconciler) wakeUnlessScheduled(ctx context.Context, row history.Delivery, checked map[uint64]bool) error {
	d, err := r.entryInSubject(ctx, row)
	if err != nil || checked[d.GetSubjectKey()] {
		return err
	}
	checked[d.GetSubjectKey()] = true
	lock, err := r.State.SubjectLock(ctx, d)
	if err != nil || lock.Value.GetWakeAt() > r.Broker.Now().UnixNano() {
		return err
	}
	return r.wakeSubject(ctx, d)
}
