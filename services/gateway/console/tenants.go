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
	Draft   *pb.Tenant // What is in the form.
	Problem string
}

func (c *console) listTenants(v *visit) error {
	return c.renderTenants(v, http.StatusOK, tenantsPage{Draft: &pb.Tenant{}})
}

func (c *console) createTenant(v *visit) error {
	draft := &pb.Tenant{Id: strings.TrimSpace(v.r.PostFormValue("id")), Name: strings.TrimSpace(v.r.PostFormValue("name"))}
	tenant, err := c.admin.CreateTenant(v.ctx, &pb.CreateTenantRequest{Tenant: draft})
	if mendable(err) {
		return c.renderTenants(v, http.StatusUnprocessableEntity, tenantsPage{Draft: draft, Problem: status.Convert(err).Message()})
	}
	if err != nil {
		return err
	}
	return v.redirect(c.link("", "tenant", tenant.GetId()))
}

func (c *console) renderTenants(v *visit, code int, page tenantsPage) error {
	list, err := c.admin.ListTenants(v.ctx, &pb.ListTenantsRequest{PageToken: v.param("page")})
	if err != nil {
		return err
	}
	page.Tenants, page.Pager = list.GetTenants(), c.pager(v, list.GetNextPageToken())
	return c.render(v, code, "tenants", page)
}
