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
	Existing   string // The endpoint's id, or empty for a new endpoint.
	Form       endpointForm
	Catalogue  []*pb.EventType
	OtherTypes string // The selected types that are not in the catalogue, one per line.
	Error      string
}

// Chosen reports whether the named event type is selected.
func (p editPage) Chosen(name string) bool { return slices.Contains(p.Form.EventTypes, name) }

// HasError reports whether the form's error is about the given field.
func (p editPage) HasError(field string) bool {
	return strings.HasPrefix(strings.TrimPrefix(p.Error, "endpoint."), field)
}

// Profiles returns the profiles that the form offers.
func (editPage) Profiles() []pb.Profile {
	return []pb.Profile{
		pb.Profile_PROFILE_STANDARD, pb.Profile_PROFILE_DPS, pb.Profile_PROFILE_CROSSREF, pb.Profile_PROFILE_ORCID,
		pb.Profile_PROFILE_NOTIFY,
	}
}

func (c *console) newEndpoint(req *pageRequest) error {
	if req.AllTenants() {
		return req.redirect(c.link("tenants", "done", "choose"))
	}
	return c.renderEdit(req, editPage{}, nil)
}

func (c *console) createEndpoint(req *pageRequest) error {
	form := readEndpointForm(req.r.PostForm)
	endpoint, err := form.endpoint()
	if err == nil {
		endpoint, err = c.admin.CreateEndpoint(req.ctx, &pb.CreateEndpointRequest{TenantId: req.Tenant, Endpoint: endpoint})
	}
	if err != nil {
		return c.renderEdit(req, editPage{Form: form}, err)
	}
	return req.redirect(c.link("endpoint", "tenant", req.Tenant, "id", endpoint.GetId(), "done", "created"))
}

func (c *console) editEndpoint(req *pageRequest) error {
	endpoint, err := c.admin.GetEndpoint(req.ctx, &pb.GetEndpointRequest{TenantId: req.Tenant, Id: req.param("id")})
	if err != nil {
		return err
	}
	return c.renderEdit(req, editPage{Existing: endpoint.GetId(), Form: fillEndpointForm(endpoint)}, nil)
}

func (c *console) updateEndpoint(req *pageRequest) error {
	form := readEndpointForm(req.r.PostForm)
	endpoint, err := form.endpoint()
	if err == nil {
		_, err = c.admin.UpdateEndpoint(req.ctx, &pb.UpdateEndpointRequest{
			TenantId: req.Tenant, Id: req.param("id"), Endpoint: endpoint,
			UpdateMask: &fieldmaskpb.FieldMask{Paths: form.fields()},
		})
	}
	if err != nil {
		return c.renderEdit(req, editPage{Existing: req.param("id"), Form: form}, err)
	}
	// The user came from a failed delivery to fix the endpoint. Go back there, so that they can retry it.
	if delivery := req.param("for"); delivery != "" {
		return req.redirect(c.link("delivery", "tenant", req.Tenant, "id", delivery, "done", "saved"))
	}
	return req.redirect(c.endpointLink(req, "done", "saved"))
}

// renderEdit renders the endpoint form. saveErr is the error from saving the form, or nil.
func (c *console) renderEdit(req *pageRequest, page editPage, saveErr error) (err error) {
	code := http.StatusOK
	if saveErr != nil {
		if !isInputError(saveErr) {
			return saveErr
		}
		code, page.Error = http.StatusUnprocessableEntity, status.Convert(saveErr).Message()
	}
	page.Catalogue, err = c.catalogue(req)
	if err != nil {
		return err
	}
	for _, name := range page.Form.EventTypes {
		if !slices.ContainsFunc(page.Catalogue, func(entry *pb.EventType) bool { return entry.GetName() == name }) {
			page.OtherTypes += name + "\n"
		}
	}
	return c.render(req, code, "edit", page)
}
