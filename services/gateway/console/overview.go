package console

import (
	"cmp"
	"net/http"
	"slices"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/describe"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const recentDeliveries = 8

type overviewPage struct {
	Problems      []string // Health problems of the installation. Only the operator sees them.
	HasEndpoints  bool
	Unhealthy     []endpointHealth
	MoreUnhealthy bool
	Activity      *activity // Nil while the history is unavailable.
	Recent        []*pb.Delivery
	Metadata      *metadataForm // That of the tenant. Only the operator sees it.
}

// endpointHealth is an endpoint together with the evidence that it needs attention, if any.
type endpointHealth struct {
	Endpoint *pb.Endpoint
	Failed   *pb.Delivery // A recent failed delivery, if the endpoint is failing or disabled.
}

func (c *console) overview(req *pageRequest) error {
	var page overviewPage
	var calls errgroup.Group
	calls.Go(func() error {
		window := chooseWindow(req.param("window"))
		stats, err := c.query.GetTenantStats(req.ctx, &pb.GetTenantStatsRequest{
			TenantId: req.Tenant, Window: window.span(), Step: window.step(),
		})
		page.Activity = newActivity(stats, window, func(key string) string {
			return c.link("", "tenant", req.Tenant, "window", key)
		})
		return ignoreUnavailable(err)
	})
	calls.Go(func() (err error) {
		page.Recent, err = c.recent(req, req.Tenant)
		return err
	})
	calls.Go(func() error {
		list, err := c.admin.ListEndpoints(req.ctx, &pb.ListEndpointsRequest{TenantId: req.Tenant, PageSize: 1})
		page.HasEndpoints = len(list.GetEndpoints()) > 0
		return err
	})
	calls.Go(func() error {
		const shown = 5
		list, err := c.admin.ListEndpoints(req.ctx, &pb.ListEndpointsRequest{
			TenantId: req.Tenant, NeedsAttention: true, PageSize: 200,
		})
		unhealthy := worstFirst(list.GetEndpoints())
		page.Unhealthy, page.MoreUnhealthy = make([]endpointHealth, min(shown, len(unhealthy))), len(unhealthy) > shown
		for i, endpoint := range unhealthy[:len(page.Unhealthy)] {
			calls.Go(func() error {
				recent, err := c.recent(req, endpoint.GetTenantId(), endpoint.GetId())
				page.Unhealthy[i] = newEndpointHealth(endpoint, recent)
				return err
			})
		}
		return err
	})
	calls.Go(func() (err error) {
		page.Metadata, err = c.tenantMetadata(req)
		return err
	})
	if req.Caller.GetAdmin() {
		calls.Go(func() error {
			health, err := c.query.GetStatus(req.ctx, &pb.GetStatusRequest{})
			page.Problems = health.GetProblems()
			return ignoreUnavailable(err)
		})
	}
	if err := calls.Wait(); err != nil {
		return err
	}
	return c.render(req, http.StatusOK, "overview", page)
}

// recent returns the latest deliveries of a tenant, optionally limited to some endpoints.
func (c *console) recent(req *pageRequest, tenant string, endpoints ...string) ([]*pb.Delivery, error) {
	list, err := c.query.ListDeliveries(req.ctx, &pb.ListDeliveriesRequest{
		TenantId: tenant, EndpointIds: endpoints, PageSize: recentDeliveries,
	})
	return list.GetDeliveries(), ignoreUnavailable(err)
}

// ignoreUnavailable returns nil if err means that the history is unavailable. Deliveries continue during such an
// outage, so the pages that manage endpoints must keep working.
func ignoreUnavailable(err error) error {
	if status.Code(err) == codes.Unavailable {
		return nil
	}
	return err
}

func newEndpointHealth(endpoint *pb.Endpoint, recent []*pb.Delivery) endpointHealth {
	failed := slices.IndexFunc(recent, func(d *pb.Delivery) bool { return describe.Cause(d.GetLastAttempt()) != "" })
	if health := describe.Health(endpoint); failed < 0 || health != "failing" && health != "disabled" {
		return endpointHealth{Endpoint: endpoint}
	}
	return endpointHealth{endpoint, recent[failed]}
}

// worstFirst sorts endpoints by how badly they need attention.
func worstFirst(endpoints []*pb.Endpoint) []*pb.Endpoint {
	order := []string{"disabled", "failing", "paused", "active"}
	slices.SortStableFunc(endpoints, func(a, b *pb.Endpoint) int {
		return cmp.Compare(slices.Index(order, describe.Health(a)), slices.Index(order, describe.Health(b)))
	})
	return endpoints
}
