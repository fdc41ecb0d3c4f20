package query

import (
	"cmp"
	"context"
	"fmt"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// ListEndpointAttempts implements pb.QueryServiceServer.
func (s *Service) ListEndpointAttempts(
	ctx context.Context, req *pb.ListEndpointAttemptsRequest,
) (*pb.ListEndpointAttemptsResponse, error) {
	size, sizeErr := api.PageSize(req.GetPageSize())
	from, until, rangeErr := timeRange(req.GetFrom(), req.GetUntil())
	if err := cmp.Or(sizeErr, rangeErr, s.config.Registry.Sync(ctx)); err != nil {
		return nil, err
	}
	endpoint := s.config.Registry.Endpoint(tenantOf(ctx), req.GetId())
	if endpoint == nil {
		return nil, apierr.NotFound("endpoint", req.GetId())
	}
	pager := newPager(endpoint.UID, req.Succeeded != nil, req.GetSucceeded(), req.GetOldestFirst())
	after, err := pager.start(req, id.Attempt)
	if err != nil {
		return nil, err
	}
	attempts, cursors, err := s.config.History.EndpointAttempts(ctx, history.AttemptFilter{
		Tenant: endpoint.Tenant, Endpoint: endpoint.UID, Succeeded: req.Succeeded, From: from, Until: until, After: after,
		OldestFirst: req.GetOldestFirst(),
	}, size+1)
	if err != nil {
		return nil, fmt.Errorf("list attempts: %w", err)
	}
	page := &pb.ListEndpointAttemptsResponse{Attempts: truncatePage(attempts[:min(len(attempts), size)])}
	if n := len(page.Attempts); n < len(attempts) {
		page.NextPageToken = pager.token(cursors[n-1])
	}
	return page, nil
}
