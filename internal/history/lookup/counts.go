package lookup

import (
	"context"
	"errors"
	"time"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// EndpointCounts counts the endpoint's attempts and unsent deliveries in [from, until). A zero time sets no limit.
func (r *Reader) EndpointCounts(
	ctx context.Context, endpoint *registry.Endpoint, from, until time.Time,
) (*pb.EndpointCounts, error) {
	return readComplete(ctx, r, endpoint.Tenant, func() (*pb.EndpointCounts, error) {
		var errs []error
		attempts := func(succeeded bool) int64 {
			n, err := r.history.CountAttempts(ctx, history.AttemptFilter{
				Tenant: endpoint.Tenant, Endpoint: endpoint.UID, Succeeded: &succeeded, From: from, Until: until,
			})
			errs = append(errs, err)
			return n
		}
		deliveries := func(state pb.DeliveryState, failing bool) int64 {
			n, err := r.history.Count(ctx, history.Filter{
				Tenant: endpoint.Tenant, EndpointIDs: []string{endpoint.Spec.GetId()}, States: []pb.DeliveryState{state},
				Failing: failing, From: from, Until: until,
			})
			errs = append(errs, err)
			return n
		}
		counts := &pb.EndpointCounts{
			SucceededAttempts: attempts(true), FailedAttempts: attempts(false),
			RetryingDeliveries:  deliveries(pb.DeliveryState_DELIVERY_STATE_PENDING, true),
			CancelledDeliveries: deliveries(pb.DeliveryState_DELIVERY_STATE_CANCELLED, false),
		}
		pending := deliveries(pb.DeliveryState_DELIVERY_STATE_PENDING, false)
		counts.WaitingDeliveries = max(pending-counts.GetRetryingDeliveries(), 0)
		return counts, errors.Join(errs...)
	})
}
