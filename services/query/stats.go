package query

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/history"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	defaultWindow = 24 * time.Hour
	defaultSteps  = 24
	maxSteps      = 1000
)

// GetEndpointStats implements pb.QueryServiceServer.
func (s *Service) GetEndpointStats(ctx context.Context, req *pb.GetEndpointStatsRequest) (*pb.Stats, error) {
	if err := s.config.Registry.Sync(ctx); err != nil {
		return nil, fmt.Errorf("sync registry: %w", err)
	}
	endpoint := s.config.Registry.Endpoint(tenantOf(ctx), req.GetId())
	if endpoint == nil {
		return nil, apierr.NotFound("endpoint", req.GetId())
	}
	return s.stats(ctx, history.Scope{Tenant: endpoint.Tenant, Endpoint: endpoint.UID, EndpointID: req.GetId()}, req)
}

// GetTenantStats implements pb.QueryServiceServer.
func (s *Service) GetTenantStats(ctx context.Context, req *pb.GetTenantStatsRequest) (*pb.Stats, error) {
	stats, err := s.stats(ctx, history.Scope{Tenant: tenantOf(ctx)}, req)
	if err != nil {
		return nil, err
	}
	stats.StoredBytes = s.storedBytes(tenantOf(ctx))
	return stats, nil
}

type statsRequest interface {
	GetWindow() *durationpb.Duration
	GetStep() *durationpb.Duration
}

func (s *Service) stats(ctx context.Context, scope history.Scope, req statsRequest) (*pb.Stats, error) {
	const width = history.BucketWidth
	window, step := req.GetWindow().AsDuration(), req.GetStep().AsDuration()
	if window == 0 {
		window = defaultWindow
	}
	window = min(window, s.config.Broker.Retention())
	if step == 0 {
		step = max((window/defaultSteps+width-1)/width, 1) * width
	}
	switch {
	case window < 0:
		return nil, apierr.Invalid("window", "must not be negative")
	case step < 0 || step%width != 0:
		return nil, apierr.Invalid("step", "must be a multiple of 5 minutes")
	case window/step > maxSteps:
		return nil, apierr.Invalid("step",
			"gives %d buckets, over the limit of %d: use a longer step or a shorter window", window/step, maxSteps)
	}
	return s.config.History.Stats(ctx, scope, window, step)
}
