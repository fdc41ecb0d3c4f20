package console

import (
	"cmp"
	"errors"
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
	Profiles   []pb.Profile // The profiles that the form offers, with the default first.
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

// offeredProfiles returns the profiles that the user may choose for an endpoint, whose id is empty if it is new. The
// operator gets all of them. A customer gets those of the portal, and the one that the endpoint already has.
func (c *console) offeredProfiles(req *pageRequest, endpointID string) ([]pb.Profile, error) {
	if req.Caller.GetAdmin() {
		var all []pb.Profile
		for i, values := 1, pb.Profile(0).Descriptor().Values(); i < values.Len(); i++ {
			all = append(all, pb.Profile(values.Get(i).Number()))
		}
		return all, nil
	}
	offered := c.portal.customerProfiles()
	if endpointID == "" {
		return offered, nil
	}
	endpoint, err := c.admin.GetEndpoint(req.ctx, &pb.GetEndpointRequest{TenantId: req.Tenant, Id: endpointID})
	if err != nil {
		return nil, err
	}
	if !slices.Contains(offered, endpoint.GetProfile()) {
		offered = append(offered, endpoint.GetProfile())
	}
	return offered, nil
}

// endpointFrom returns the endpoint that a form describes, if its profile is one of those on offer.
func (c *console) endpointFrom(req *pageRequest, form endpointForm, endpointID string) (*pb.Endpoint, error) {
	endpoint, err := form.endpoint()
	if err != nil {
		return nil, err
	}
	offered, err := c.offeredProfiles(req, endpointID)
	if err != nil {
		return nil, err
	}
	endpoint.Profile = cmp.Or(endpoint.GetProfile(), offered[0])
	if !slices.Contains(offered, endpoint.GetProfile()) {
		return nil, invalid("profile", errors.New("is not offered here: choose one from the list"))
	}
	return endpoint, nil
}

func (c *console) newEndpoint(req *pageRequest) error {
	if req.AllTenants() {
		return req.redirect(c.link("tenants", "done", "choose"))
	}
	return c.renderEdit(req, editPage{}, nil)
}

func (c *console) createEndpoint(req *pageRequest) error {
	form := readEndpointForm(req.r.PostForm)
	endpoint, err := c.endpointFrom(req, form, "")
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
	endpoint, err := c.endpointFrom(req, form, req.param("id"))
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
	page.Profiles, err = c.offeredProfiles(req, page.Existing)
	if err != nil {
		return err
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
