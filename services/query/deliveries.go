package query

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// ListDeliveries implements pb.QueryServiceServer.
func (s *Service) ListDeliveries(
	ctx context.Context, req *pb.ListDeliveriesRequest,
) (*pb.ListDeliveriesResponse, error) {
	filter, err := filterOf(tenantOf(ctx), req)
	if err != nil {
		return nil, err
	}
	size, err := api.PageSize(req.GetPageSize())
	if err != nil {
		return nil, err
	}
	pager := newPager(filter.Tenant, filter.EndpointIDs, filter.Event, filter.Reference, filter.Type, filter.States,
		filter.Failing, filter.OldestFirst)
	cursor, err := pager.start(req, id.Delivery)
	if err != nil {
		return nil, err
	}
	if err := s.catchUpIf(ctx, req.GetConsistent()); err != nil {
		return nil, err
	}
	filter.After = id.ID(cursor)

	rows, err := s.config.History.Rows(ctx, filter, size+1)
	if err != nil {
		return nil, fmt.Errorf("list deliveries: %w", err)
	}
	shown, err := s.config.History.Show(ctx, rows[:min(len(rows), size)]...)
	if err != nil {
		return nil, fmt.Errorf("read last attempts: %w", err)
	}
	page := &pb.ListDeliveriesResponse{Deliveries: truncatePage(shown)}
	if n := len(page.Deliveries); n < len(rows) {
		page.NextPageToken = pager.token(rows[n-1].ID)
	}
	// Hide the deliveries of a deleted tenant, which stay in the history until audit erases them.
	page.Deliveries = slices.DeleteFunc(page.Deliveries, func(d *pb.Delivery) bool { return d.GetTenantId() == "" })
	return page, nil
}

// GetDelivery implements pb.QueryServiceServer.
func (s *Service) GetDelivery(ctx context.Context, req *pb.GetDeliveryRequest) (*pb.Delivery, error) {
	return s.config.History.Delivery(ctx, tenantOf(ctx), req.GetId())
}

// ListAttempts implements pb.QueryServiceServer. Its page cursor holds a start time and the number of attempts before
// that time.
func (s *Service) ListAttempts(ctx context.Context, req *pb.ListAttemptsRequest) (*pb.ListAttemptsResponse, error) {
	size, err := api.PageSize(req.GetPageSize())
	if err != nil {
		return nil, err
	}
	pager := newPager(tenantOf(ctx), req.GetId())
	cursor, err := pager.cursor(req.GetPageToken())
	if err != nil {
		return nil, err
	}
	row, err := s.config.History.Row(ctx, tenantOf(ctx), req.GetId())
	if err != nil {
		return nil, err
	}
	attempts, err := s.config.History.Attempts(ctx, row, lookup.AttemptPage{
		From: int64(binary.BigEndian.Uint64(cursor[:])), Earlier: int(binary.BigEndian.Uint32(cursor[8:])),
		Limit: size + 1, Bodies: true,
	})
	if err != nil {
		return nil, fmt.Errorf("list attempts: %w", err)
	}
	page := &pb.ListAttemptsResponse{Attempts: truncatePage(attempts[:min(len(attempts), size)])}
	if n := len(page.Attempts); n < len(attempts) {
		binary.BigEndian.PutUint64(cursor[:], uint64(attempts[n-1].GetStartedAt().AsTime().UnixNano()+1))
		binary.BigEndian.PutUint32(cursor[8:], uint32(attempts[n-1].GetNumber()))
		page.NextPageToken = pager.token(cursor)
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
		return fmt.Errorf("start watch: %w", err)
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
