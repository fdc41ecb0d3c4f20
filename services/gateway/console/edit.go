package console

import (
	"net/http"
	"slices"
	"strings"

	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

type editPage struct {
	Existing   string // The endpoint's id, unless it is new.
	Form       endpointForm
	Catalogue  []*pb.EventType
	OtherTypes string // The chosen types that the catalogue lacks, a line each.
	Problem    string
}

// Chosen reports whether an entry of the catalogue is ticked.
func (p editPage) Chosen(name string) bool { return slices.Contains(p.Form.EventTypes, name) }

// Faulty reports whether the problem names this field.
func (p editPage) Faulty(field string) bool {
	return strings.HasPrefix(strings.TrimPrefix(p.Problem, "endpoint."), field)
}

// Profiles are the names to choose from.
func (editPage) Profiles() []pb.Profile {
	return []pb.Profile{pb.Profile_PROFILE_STANDARD, pb.Profile_PROFILE_DPS, pb.Profile_PROFILE_CROSSREF, pb.Profile_PROFILE_ORCID, pb.Profile_PROFILE_NOTIFY}
}

func (c *console) newEndpoint(v *visit) error {
	if v.AllTenants() {
		return v.redirect(c.link("tenants", "done", "choose"))
	}
	return c.renderEdit(v, editPage{}, nil)
}

func (c *console) createEndpoint(v *visit) error {
	form := readEndpointForm(v.r.PostForm)
	endpoint, err := form.endpoint()
	if err == nil {
		endpoint, err = c.admin.CreateEndpoint(v.ctx, &pb.CreateEndpointRequest{TenantId: v.Tenant, Endpoint: endpoint})
	}
	if err != nil {
		return c.renderEdit(v, editPage{Form: form}, err)
	}
	return v.redirect(c.link("endpoint", "tenant", v.Tenant, "id", endpoint.GetId(), "done", "created"))
}

func (c *console) editEndpoint(v *visit) error {
	endpoint, err := c.admin.GetEndpoint(v.ctx, &pb.GetEndpointRequest{TenantId: v.Tenant, Id: v.param("id")})
	if err != nil {
		return err
	}
	return c.renderEdit(v, editPage{Existing: endpoint.GetId(), Form: fillEndpointForm(endpoint)}, nil)
}

func (c *console) updateEndpoint(v *visit) error {
	form := readEndpointForm(v.r.PostForm)
	endpoint, err := form.endpoint()
	if err == nil {
		_, err = c.admin.UpdateEndpoint(v.ctx, &pb.UpdateEndpointRequest{
			TenantId: v.Tenant, Id: v.param("id"), Endpoint: endpoint, UpdateMask: &fieldmaskpb.FieldMask{Paths: form.fields()},
		})
	}
	if err != nil {
		return c.renderEdit(v, editPage{Existing: v.param("id"), Form: form}, err)
	}
	if delivery := v.param("for"); delivery != "" { // The visitor came to mend it, and will want to retry.
		return v.redirect(c.link("delivery", "tenant", v.Tenant, "id", delivery, "done", "saved"))
	}
	return v.redirect(c.endpointLink(v, "done", "saved"))
}

// renderEdit shows the form, with the reason why it was refused if it was.
func (c *console) renderEdit(v *visit, page editPage, refusal error) (err error) {
	code := http.StatusOK
	if refusal != nil {
		if !mendable(refusal) {
			return refusal
		}
		code, page.Problem = http.StatusUnprocessableEntity, status.Convert(refusal).Message()
	}
	if page.Catalogue, err = c.catalogue(v); err != nil {
		return err
	}
	for _, name := range page.Form.EventTypes {
		if !slices.ContainsFunc(page.Catalogue, func(entry *pb.EventType) bool { return entry.GetName() == name }) {
			page.OtherTypes += name + "\n"
		}
	}
	return c.render(v, code, "edit", page)
}
