package query

import (
	"context"
	"encoding/binary"
	"slices"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// ListDeliveries implements pb.QueryServiceServer.
func (s *Service) ListDeliveries(ctx context.Context, req *pb.ListDeliveriesRequest) (*pb.ListDeliveriesResponse, error) {
	filter, err := filterOf(tenantOf(ctx), req)
	if err != nil {
		return nil, err
	}
	size, err := api.PageSize(req.GetPageSize())
	if err != nil {
		return nil, err
	}
	pages := pagesOf(filter.Tenant, filter.EndpointIDs, filter.Event, filter.Reference, filter.Type, filter.States)
	place, err := pages.place(req.GetPageToken())
	if err != nil {
		return nil, err
	}
	filter.After = id.ID(place)

	rows, err := s.config.History.Rows(ctx, filter, size+1)
	if err != nil {
		return nil, err
	}
	shown, err := s.config.History.Show(ctx, rows[:min(len(rows), size)]...)
	if err != nil {
		return nil, err
	}
	page := &pb.ListDeliveriesResponse{Deliveries: fit(shown)}
	if n := len(page.Deliveries); n < len(rows) {
		page.NextPageToken = pages.token(rows[n-1].ID)
	}
	// The rows of a tenant that was just deleted are still there, until audit erases them.
	page.Deliveries = slices.DeleteFunc(page.Deliveries, func(d *pb.Delivery) bool { return d.GetTenantId() == "" })
	return page, nil
}

// GetDelivery implements pb.QueryServiceServer.
func (s *Service) GetDelivery(ctx context.Context, req *pb.GetDeliveryRequest) (*pb.Delivery, error) {
	return s.config.History.Delivery(ctx, tenantOf(ctx), req.GetId())
}

// ListAttempts implements pb.QueryServiceServer. A page's place is a time, and how many attempts came before it.
func (s *Service) ListAttempts(ctx context.Context, req *pb.ListAttemptsRequest) (*pb.ListAttemptsResponse, error) {
	size, err := api.PageSize(req.GetPageSize())
	if err != nil {
		return nil, err
	}
	pages := pagesOf(tenantOf(ctx), req.GetId())
	place, err := pages.place(req.GetPageToken())
	if err != nil {
		return nil, err
	}
	row, err := s.config.History.Row(ctx, tenantOf(ctx), req.GetId())
	if err != nil {
		return nil, err
	}
	attempts, err := s.config.History.Attempts(ctx, row, lookup.AttemptPage{
		From: int64(binary.BigEndian.Uint64(place[:])), Earlier: int(binary.BigEndian.Uint32(place[8:])), Limit: size + 1, Bodies: true,
	})
	if err != nil {
		return nil, err
	}
	page := &pb.ListAttemptsResponse{Attempts: fit(attempts[:min(len(attempts), size)])}
	if n := len(page.Attempts); n < len(attempts) {
		binary.BigEndian.PutUint64(place[:], uint64(attempts[n-1].GetStartedAt().AsTime().UnixNano()+1))
		binary.BigEndian.PutUint32(place[8:], uint32(attempts[n-1].GetNumber()))
		page.NextPageToken = pages.token(place)
	}
	return page, nil
}

// WatchAttempts implements pb.QueryServiceServer.
func (s *Service) WatchAttempts(req *pb.WatchAttemptsRequest, stream pb.QueryService_WatchAttemptsServer) error {
	ctx := stream.Context()
	if err := checkEndpointIDs(req.GetEndpointIds()); err != nil {
		return err
	}
	watch, err := s.config.History.Watch(ctx, tenantOf(ctx), req.GetEndpointIds())
	if err != nil {
		return err
	}
	defer watch.Close()
	if err := stream.SendHeader(nil); err != nil {
		return err
	}
	for {
		deliveries, err := watch.Next(ctx)
		if err != nil {
			return err
		}
		for _, d := range deliveries {
			if err := send(ctx, stream, &pb.WatchAttemptsResponse{Delivery: d, Attempt: d.GetLastAttempt()}); err != nil {
				return err
			}
		}
	}
}
