package ingest

import (
	"context"
	"errors"
	"time"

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
	row, err := s.row(ctx, req.GetId())
	if err != nil {
		return nil, err
	}
	if s.Registry.EndpointByUID(row.Endpoint) == nil {
		return nil, apierr.Precondition("the delivery's endpoint has been deleted")
	}
	places, err := s.History.EventLocations(ctx, row.Tenant, []history.Delivery{row})
	if err != nil {
		return nil, err
	}
	gone := apierr.Precondition("the delivery's payload has been erased, or is past the retention")
	place, kept := places[row.Event]
	if !kept {
		return nil, gone
	}
	entry, err := s.Log.Entry(ctx, place.Seq)
	if errors.Is(err, broker.ErrNotFound) || err == nil && s.Registry.ErasedAt(entry.Value.GetEvent()) != 0 {
		return nil, gone
	}
	if err != nil {
		return nil, err
	}
	shown, err := s.History.Show(ctx, row)
	if err != nil {
		return nil, err
	}
	return shown[0], s.Queues.EnqueueNow(ctx, s.ticket(row, row.ID, place.Seq, pb.Trigger_TRIGGER_MANUAL))
}

// CancelDelivery implements pb.IngestServiceServer. The record comes before the mark that stops the dispatchers, so a
// call that is cut short cannot leave a delivery pending that nobody will send.
func (s *Service) CancelDelivery(ctx context.Context, req *pb.CancelDeliveryRequest) (*pb.Delivery, error) {
	if err := s.History.CatchUp(ctx); err != nil {
		return nil, err
	}
	row, err := s.row(ctx, req.GetId())
	if err != nil {
		return nil, err
	}
	switch state := row.State(); state {
	case delivery.Pending:
		err = s.Log.Record(ctx, row.Tenant, cancellation(row, storedpb.Reason_REASON_CANCELLED))
	case delivery.Cancelled:
	default:
		err = apierr.Precondition("the delivery is %s, and only a pending one can be cancelled", describe.Enum(state))
	}
	if err != nil {
		return nil, err
	}
	if err := s.Registry.Cancel(ctx, row.ID); err != nil {
		return nil, err
	}
	// A ticket that stays is dropped when it is due.
	_ = s.Queues.Unschedule(ctx, &storedpb.QueuedDelivery{Tenant: uint64(row.Tenant), Delivery: row.ID.Bytes()})
	if err := s.History.CatchUp(ctx); err != nil {
		return nil, err
	}
	return s.History.Delivery(ctx, row.Tenant, req.GetId())
}

// row is one of the caller's deliveries. The registry is then at least as new as it is.
func (s *Service) row(ctx context.Context, deliveryID string) (history.Delivery, error) {
	row, err := s.History.Row(ctx, auth.Tenant(ctx).UID, deliveryID)
	if err != nil {
		return row, err
	}
	return row, s.Registry.Sync(ctx)
}

// ticket sends row's event to its endpoint again, as the delivery named.
func (s *Service) ticket(row history.Delivery, named id.ID, eventSeq uint64, trigger pb.Trigger) *storedpb.QueuedDelivery {
	return &storedpb.QueuedDelivery{
		Delivery: named.Bytes(), Tenant: uint64(row.Tenant), Endpoint: uint64(row.Endpoint),
		Event: row.Event.Bytes(), EventSeq: eventSeq, DeliverAt: row.DeliverAt, Trigger: trigger, Revision: s.Registry.Revision(),
	}
}

func cancellation(row history.Delivery, why storedpb.Reason) *storedpb.Record {
	return &storedpb.Record{Delivery: row.ID.Bytes(), Time: time.Now().UnixNano(), State: delivery.Cancelled, Reason: why}
}
