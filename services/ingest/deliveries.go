package ingest

import (
	"context"
	"errors"
	"fmt"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// RetryDelivery implements pb.IngestServiceServer.
func (s *Service) RetryDelivery(ctx context.Context, req *pb.RetryDeliveryRequest) (*pb.Delivery, error) {
	row, err := s.findDelivery(ctx, req.GetId())
	if err != nil {
		return nil, err
	}
	if s.Registry.EndpointByUID(row.Endpoint) == nil {
		return nil, apierr.Precondition(
			"the delivery's endpoint has been deleted: publish the event again for another endpoint")
	}
	locations, err := s.History.EventLocations(ctx, row.Tenant, []history.Delivery{row})
	if err != nil {
		return nil, fmt.Errorf("locate event: %w", err)
	}
	errPayloadGone := apierr.Precondition(
		"the delivery's payload has been erased, or is past the retention: publish the event again")
	location, stored := locations[row.Event]
	if !stored {
		return nil, errPayloadGone
	}
	entry, err := s.Log.Entry(ctx, location.Seq)
	if errors.Is(err, broker.ErrNotFound) || err == nil && s.Registry.ErasedAt(entry.Value.GetEvent()) != 0 {
		return nil, errPayloadGone
	}
	if err != nil {
		return nil, fmt.Errorf("read event: %w", err)
	}
	shown, err := s.History.Show(ctx, row)
	if err != nil {
		return nil, fmt.Errorf("read last attempt: %w", err)
	}
	// The dispatcher drops this retry if another manual retry of the delivery starts after this point.
	retry := s.queuedDelivery(row, row.ID, location.Seq, pb.Trigger_TRIGGER_MANUAL)
	last, err := s.State.ManualAttempt(ctx, retry)
	if err != nil {
		return nil, fmt.Errorf("read last manual retry: %w", err)
	}
	retry.ManualId, retry.ManualRevision = uint64(id.NewUID()), last.Revision()
	return shown[0], s.Queues.EnqueueNow(ctx, retry)
}

// CancelDelivery implements pb.IngestServiceServer. It writes the record for the history before the cancellation that
// stops the dispatchers. In the opposite order, an interrupted call could leave a delivery that shows as pending but is
// never sent.
func (s *Service) CancelDelivery(ctx context.Context, req *pb.CancelDeliveryRequest) (*pb.Delivery, error) {
	if err := s.History.CatchUp(ctx); err != nil {
		return nil, err
	}
	row, err := s.findDelivery(ctx, req.GetId())
	if err != nil {
		return nil, err
	}
	switch state := row.State(); state {
	case delivery.Pending:
		err = s.Log.Record(ctx, row.Tenant, s.cancellation(row, storedpb.Reason_REASON_CANCELLED))
	case delivery.Cancelled:
	default:
		err = apierr.Precondition("the delivery is %s, and only a pending one can be cancelled: "+
			"no further attempt is planned, so there is nothing to do", describe.Enum(state))
	}
	if err != nil {
		return nil, err
	}
	if err := s.stopDelivery(ctx, row); err != nil {
		return nil, err
	}
	if err := s.History.CatchUp(ctx); err != nil {
		return nil, err
	}
	return s.History.Delivery(ctx, row.Tenant, req.GetId())
}

// stopDelivery stores the cancellation that stops the dispatchers from sending a delivery.
func (s *Service) stopDelivery(ctx context.Context, row history.Delivery) error {
	if err := s.Registry.Cancel(ctx, row.ID); err != nil {
		return fmt.Errorf("store cancellation: %w", err)
	}
	// If one of these fails, the entry is dropped when its turn comes.
	entry := &storedpb.QueuedDelivery{
		Tenant: uint64(row.Tenant), Endpoint: uint64(row.Endpoint), Delivery: row.ID.Bytes(),
		Generation: s.Registry.GenerationOf(row.ID).Number,
	}
	_ = s.Queues.Unschedule(ctx, entry)
	switch endpoint := s.Registry.EndpointByUID(row.Endpoint); {
	case endpoint == nil:
	case endpoint.Spec.GetPolling():
		_ = s.Queues.Withdraw(ctx, entry)
	case endpoint.Policy.BySubject:
		if d, err := s.entryInSubject(ctx, row); err == nil {
			_ = s.wakeSubject(ctx, d)
		}
	}
	return nil
}

// findDelivery returns a delivery of the request's tenant. It then syncs the registry, so that the registry is at least
// as recent as the delivery.
func (s *Service) findDelivery(ctx context.Context, deliveryID string) (history.Delivery, error) {
	row, err := s.History.Row(ctx, auth.Tenant(ctx).UID, deliveryID)
	if err != nil {
		return row, err
	}
	return row, s.Registry.Sync(ctx)
}

// queuedDelivery returns a queued delivery with the given id that sends row's event to row's endpoint again.
func (s *Service) queuedDelivery(
	row history.Delivery, deliveryID id.ID, eventSeq uint64, trigger pb.Trigger,
) *storedpb.QueuedDelivery {
	return &storedpb.QueuedDelivery{
		Delivery: deliveryID.Bytes(), Tenant: uint64(row.Tenant), Endpoint: uint64(row.Endpoint),
		Event: row.Event.Bytes(), EventSeq: eventSeq, DeliverAt: row.DeliverAt, Trigger: trigger,
		Revision: s.Registry.Revision(), Plan: s.Registry.GenerationOf(deliveryID).Plan,
	}
}

func (s *Service) cancellation(row history.Delivery, reason storedpb.Reason) *storedpb.Record {
	return &storedpb.Record{
		Delivery: row.ID.Bytes(), Time: s.Broker.Now().UnixNano(), State: delivery.Cancelled, Reason: reason,
		Plan: row.Plan,
	}
}
