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
	Problems     []string // Of the installation, for the operator.
	HasEndpoints bool
	Troubled     []trouble
	MoreTroubled bool
	Activity     *activity // Nil while the history is away.
	Recent       []*pb.Delivery
}

// A trouble is an endpoint that may need attention.
type trouble struct {
	Endpoint *pb.Endpoint
	Failed   *pb.Delivery // One that shows why, if it is failing or disabled.
}

func (c *console) overview(v *visit) error {
	var page overviewPage
	var calls errgroup.Group
	calls.Go(func() error {
		window := chooseWindow(v.param("window"))
		stats, err := c.query.GetTenantStats(v.ctx, &pb.GetTenantStatsRequest{TenantId: v.Tenant, Window: window.span(), Step: window.step()})
		page.Activity = newActivity(stats, window, func(key string) string { return c.link("", "tenant", v.Tenant, "window", key) })
		return unlessAway(err)
	})
	calls.Go(func() (err error) {
		page.Recent, err = c.recent(v, v.Tenant)
		return err
	})
	calls.Go(func() error {
		list, err := c.admin.ListEndpoints(v.ctx, &pb.ListEndpointsRequest{TenantId: v.Tenant, PageSize: 1})
		page.HasEndpoints = len(list.GetEndpoints()) > 0
		return err
	})
	calls.Go(func() error {
		const shown = 5
		list, err := c.admin.ListEndpoints(v.ctx, &pb.ListEndpointsRequest{TenantId: v.Tenant, NeedsAttention: true, PageSize: 200})
		troubled := worstFirst(list.GetEndpoints())
		page.Troubled, page.MoreTroubled = make([]trouble, min(shown, len(troubled))), len(troubled) > shown
		for i, endpoint := range troubled[:len(page.Troubled)] {
			calls.Go(func() error {
				recent, err := c.recent(v, endpoint.GetTenantId(), endpoint.GetId())
				page.Troubled[i] = newTrouble(endpoint, recent)
				return err
			})
		}
		return err
	})
	if v.Caller.GetAdmin() {
		calls.Go(func() error {
			health, err := c.query.GetStatus(v.ctx, &pb.GetStatusRequest{})
			page.Problems = health.GetProblems()
			return unlessAway(err)
		})
	}
	if err := calls.Wait(); err != nil {
		return err
	}
	return c.render(v, http.StatusOK, "overview", page)
}

// recent are the latest deliveries of a tenant, or of some of its endpoints.
func (c *console) recent(v *visit, tenant string, endpoints ...string) ([]*pb.Delivery, error) {
	list, err := c.query.ListDeliveries(v.ctx, &pb.ListDeliveriesRequest{TenantId: tenant, EndpointIds: endpoints, PageSize: recentDeliveries})
	return list.GetDeliveries(), unlessAway(err)
}

// unlessAway lets a page go without the history. Delivery goes on meanwhile, so endpoints must stay within reach.
func unlessAway(err error) error {
	if status.Code(err) == codes.Unavailable {
		return nil
	}
	return err
}

func newTrouble(endpoint *pb.Endpoint, recent []*pb.Delivery) trouble {
	failed := slices.IndexFunc(recent, func(d *pb.Delivery) bool { return describe.Cause(d.GetLastAttempt()) != "" })
	if health := describe.Health(endpoint); failed < 0 || health != "failing" && health != "disabled" {
		return trouble{Endpoint: endpoint}
	}
	return trouble{endpoint, recent[failed]}
}

// worstFirst sorts endpoints by how badly they need attention.
func worstFirst(endpoints []*pb.Endpoint) []*pb.Endpoint {
	order := []string{"disabled", "failing", "paused", "active"}
	slices.SortStableFunc(endpoints, func(a, b *pb.Endpoint) int {
		return cmp.Compare(slices.Index(order, describe.Health(a)), slices.Index(order, describe.Health(b)))
	})
	return endpoints
}
