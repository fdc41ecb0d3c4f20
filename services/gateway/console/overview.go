package console

import (
	"cmp"
	"net/http"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ringback-dev/ringback/internal/words"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const recentDeliveries = 8

type overviewPage struct {
	Problems     []string // Of the installation, for the operator.
	HasEndpoints bool
	Troubled     []*pb.Endpoint
	MoreTroubled bool
	Activity     activity
	Recent       []*pb.Delivery
}

func (c *console) overview(v *visit) error {
	var page overviewPage
	var calls errgroup.Group
	calls.Go(func() error {
		window := chooseWindow(v.param("window"))
		stats, err := c.query.GetTenantStats(v.ctx, &pb.GetTenantStatsRequest{TenantId: v.Tenant, Window: window.span(), Step: window.step()})
		page.Activity = newActivity(stats, window, func(key string) string { return c.link("", "tenant", v.Tenant, "window", key) })
		return err
	})
	calls.Go(func() error {
		list, err := c.query.ListDeliveries(v.ctx, &pb.ListDeliveriesRequest{TenantId: v.Tenant, PageSize: recentDeliveries})
		page.Recent = list.GetDeliveries()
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
		page.Troubled, page.MoreTroubled = troubled[:min(shown, len(troubled))], len(troubled) > shown
		return err
	})
	if v.Caller.GetAdmin() {
		calls.Go(func() error {
			health, err := c.query.GetStatus(v.ctx, &pb.GetStatusRequest{})
			page.Problems = health.GetProblems()
			return err
		})
	}
	if err := calls.Wait(); err != nil {
		return err
	}
	return c.render(v, http.StatusOK, "overview", page)
}

// worstFirst sorts endpoints by how badly they need attention.
func worstFirst(endpoints []*pb.Endpoint) []*pb.Endpoint {
	order := []string{"disabled", "failing", "paused", "active"}
	slices.SortStableFunc(endpoints, func(a, b *pb.Endpoint) int {
		return cmp.Compare(slices.Index(order, words.Health(a)), slices.Index(order, words.Health(b)))
	})
	return endpoints
}
