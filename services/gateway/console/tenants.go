package console

import (
	"cmp"
	"net/http"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/lenient"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

type tenantsPage struct {
	Tenants       []*pb.TenantStats
	NoStats       bool // The history is unavailable, so the tenants have only their ids and names.
	Search, Order string
	Pager         pager
	Draft         *pb.Tenant // The values in the form for a new tenant.
	Error         string
}

func (c *console) listTenants(req *pageRequest) error {
	return c.renderTenants(req, http.StatusOK, tenantsPage{Draft: &pb.Tenant{}})
}

func (c *console) createTenant(req *pageRequest) error {
	draft := &pb.Tenant{
		Id: strings.TrimSpace(req.r.PostFormValue("id")), Name: strings.TrimSpace(req.r.PostFormValue("name")),
	}
	tenant, err := c.admin.CreateTenant(req.ctx, &pb.CreateTenantRequest{Tenant: draft})
	if isInputError(err) {
		return c.renderTenants(req, http.StatusUnprocessableEntity, tenantsPage{
			Draft: draft, Error: status.Convert(err).Message(),
		})
	}
	if err != nil {
		return err
	}
	return req.redirect(c.link("", "tenant", tenant.GetId()))
}

func (c *console) renderTenants(req *pageRequest, code int, page tenantsPage) error {
	page.Search, page.Order = req.param("q"), req.param("order")
	order, err := lenient.Enum(pb.TenantOrder(0).Descriptor(), cmp.Or(page.Order, "failure_rate"))
	if err != nil {
		return invalid("order", err)
	}
	request := &pb.ListTenantStatsRequest{
		Search: page.Search, OrderBy: pb.TenantOrder(order), PageToken: req.param("page"),
	}
	if req.wantsCSV() {
		return exportList(req, "tenants", c.query.ListTenantStats, request, (*pb.ListTenantStatsResponse).GetTenants)
	}
	list, err := c.query.ListTenantStats(req.ctx, request)
	if code := status.Code(err); code == codes.Unavailable || code == codes.Unimplemented {
		page.NoStats = true
		list, err = c.tenantsWithoutStats(req, page.Search)
	}
	if err != nil {
		return err
	}
	page.Tenants, page.Pager = list.GetTenants(), c.pager(req, list.GetNextPageToken())
	return c.render(req, code, "tenants", page)
}

// tenantsWithoutStats returns the first tenants that match a search, so that the operator can still choose one while
// the history is unavailable.
func (c *console) tenantsWithoutStats(req *pageRequest, search string) (*pb.ListTenantStatsResponse, error) {
	list, err := c.admin.ListTenants(req.ctx, &pb.ListTenantsRequest{Search: search})
	page := &pb.ListTenantStatsResponse{}
	for _, tenant := range list.GetTenants() {
		page.Tenants = append(page.Tenants, &pb.TenantStats{TenantId: tenant.GetId(), Name: tenant.GetName()})
	}
	return page, err
}

// TenantName returns a tenant's display name, or its id if it has none or the name cannot be read.
func (req *pageRequest) TenantName(tenantID string) string {
	if tenantID == req.Caller.GetTenantId() {
		return cmp.Or(req.Caller.GetTenantName(), tenantID)
	}
	if req.tenantNames[tenantID] == "" && req.Caller.GetAdmin() {
		tenant, _ := req.admin.GetTenant(req.ctx, &pb.GetTenantRequest{TenantId: tenantID})
		req.tenantNames[tenantID] = cmp.Or(tenant.GetName(), tenantID)
	}
	return cmp.Or(req.tenantNames[tenantID], tenantID)
}
