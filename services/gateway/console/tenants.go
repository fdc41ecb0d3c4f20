package console

import (
	"net/http"
	"strings"

	"google.golang.org/grpc/status"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

type tenantsPage struct {
	Tenants []*pb.Tenant
	Pager   pager
	Draft   *pb.Tenant // The values in the form for a new tenant.
	Error   string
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
	list, err := c.admin.ListTenants(req.ctx, &pb.ListTenantsRequest{PageToken: req.param("page")})
	if err != nil {
		return err
	}
	page.Tenants, page.Pager = list.GetTenants(), c.pager(req, list.GetNextPageToken())
	return c.render(req, code, "tenants", page)
}
