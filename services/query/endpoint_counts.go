package query

import (
	"cmp"
	"context"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// GetEndpointCounts implements pb.QueryServiceServer.
func (s *Service) GetEndpointCounts(ctx context.Context, req *pb.GetEndpointCountsRequest) (*pb.EndpointCounts, error) {
	from, until, rangeErr := timeRange(req.GetFrom(), req.GetUntil())
	if err := cmp.Or(rangeErr, s.config.Registry.Sync(ctx)); err != nil {
		return nil, err
	}
	endpoint := s.config.Registry.Endpoint(tenantOf(ctx), req.GetId())
	if endpoint == nil {
		return nil, apierr.NotFound("endpoint", req.GetId())
	}
	return s.config.History.EndpointCounts(ctx, endpoint, from, until)
}
