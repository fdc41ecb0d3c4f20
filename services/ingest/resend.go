package ingest

import (
	"context"
	"fmt"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// ResendEvent implements pb.IngestServiceServer.
func (s *Service) ResendEvent(ctx context.Context, req *pb.ResendEventRequest) (*pb.ResendEventResponse, error) {
	if req.GetEndpointId() == "" {
		return nil, apierr.Invalid("endpoint_id", "is required")
	}
	endpoint, err := s.endpoint(ctx, req.GetEndpointId())
	if err != nil {
		return nil, err
	}
	if err := s.History.CatchUp(ctx); err != nil { // The history must have the deliveries of earlier calls.
		return nil, err
	}
	event, err := s.History.Event(ctx, endpoint.Tenant, req.GetId())
	if err != nil {
		return nil, err
	}
	rows, err := s.History.Rows(ctx,
		history.Filter{Tenant: endpoint.Tenant, Endpoint: endpoint.UID, Event: id.FromBytes(event.GetId())}, 1)
	if err != nil {
		return nil, fmt.Errorf("look for a delivery: %w", err)
	}
	if len(rows) > 0 {
		retried, err := s.RetryDelivery(ctx, &pb.RetryDeliveryRequest{Id: id.Delivery.Format(rows[0].ID)})
		return &pb.ResendEventResponse{DeliveryId: retried.GetId()}, err
	}
	created, err := s.createManualDelivery(ctx, event, endpoint)
	return &pb.ResendEventResponse{DeliveryId: id.Delivery.Format(created)}, err
}

// createManualDelivery creates a delivery that has one manual attempt and no retry plan. It is stored like a replay of
// one delivery. Its cancellation is recorded first, so that it is never pending.
func (s *Service) createManualDelivery(
	ctx context.Context, event lookup.Event, endpoint *registry.Endpoint,
) (id.ID, error) {
	switch {
	case event.Owner != endpoint.Tenant:
		return id.ID{}, apierr.Precondition("the event is a broadcast that did not reach this endpoint: " +
			"a broadcast can be sent again only to the endpoints that it reached")
	case s.Registry.ErasedAt(event.Event) != 0:
		return id.ID{}, apierr.Precondition("the event's payload has been erased: publish the event again")
	}
	if err := requireUpgrade("endpoint_id", s.Broker.Upgraded()); err != nil {
		return id.ID{}, err
	}
	row := history.Delivery{ID: s.ids.New(s.Broker.Now()), Tenant: endpoint.Tenant}
	row.Event, row.Endpoint = id.FromBytes(event.GetId()), endpoint.UID
	if err := s.Log.Record(ctx, row.Tenant, s.cancellation(row, storedpb.Reason_REASON_MANUAL_ONLY)); err != nil {
		return id.ID{}, fmt.Errorf("record the delivery's state: %w", err)
	}
	// The key makes concurrent calls create one delivery. See replayPage for its NUL byte.
	page, err := s.storePage(ctx, row.Tenant, fmt.Sprintf("\x00resend/%s/%s", row.Event, row.Endpoint),
		&storedpb.ReplayPage{
			EndpointId: endpoint.Spec.GetId(),
			Tickets:    []*storedpb.QueuedDelivery{s.queuedDelivery(row, row.ID, event.Seq, pb.Trigger_TRIGGER_MANUAL)},
			Types:      []string{event.GetType()}, References: []string{event.GetReference()}, Tests: []bool{event.GetTest()},
		})
	if err != nil {
		return id.ID{}, fmt.Errorf("store the delivery: %w", err)
	}
	return id.FromBytes(page.GetTickets()[0].GetDelivery()), nil
}
