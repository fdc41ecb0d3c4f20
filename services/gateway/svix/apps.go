package svix

import (
	"cmp"
	"net/http"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

type appIn struct {
	Name     optional[string]            `json:"name"`
	UID      optional[string]            `json:"uid"`
	Metadata optional[map[string]string] `json:"metadata"`
	throttleIn
}

type appOut struct {
	ID        string            `json:"id"`
	UID       *string           `json:"uid"`
	Name      string            `json:"name"`
	Metadata  map[string]string `json:"metadata"`
	CreatedAt time.Time         `json:"createdAt"`
	UpdatedAt time.Time         `json:"updatedAt"`
	throttleOut
}

func showApp(t *pb.Tenant) *appOut {
	return &appOut{
		ID: t.GetId(), UID: orNull(t.GetAlias()), Name: cmp.Or(t.GetName(), t.GetId()),
		Metadata: metadataOf(t.GetMetadata()), throttleOut: throttleOf(t.GetAnnotations()),
		CreatedAt: t.GetCreatedAt().AsTime(), UpdatedAt: cmp.Or(t.GetUpdatedAt(), t.GetCreatedAt()).AsTime(),
	}
}

// tenantOf validates a request and converts it. current is nil for a new application.
func (c *call) tenantOf(in appIn, current *pb.Tenant, replace bool) (*pb.Tenant, error) {
	if in.Name.value == "" && (replace || in.Name.given) {
		return nil, invalid("name", "is required, and must not be empty")
	}
	return &pb.Tenant{
		Name: in.Name.value, Alias: in.UID.value, Metadata: in.Metadata.value,
		Annotations: withNumber(current.GetAnnotations(), throttleRateAnnotation, in.rate(), replace),
	}, c.checkUID("uid", in.UID, appPrefix)
}

func (c *call) findApp() error { return c.findAppByName(c.r.PathValue("app")) }

func (c *call) findAppByName(name string) (err error) {
	c.tenant, err = c.admin.LookupTenant(c.ctx, &pb.LookupTenantRequest{Name: name})
	return err
}

// findOrCreateApp finds the path's application. If there is none, it creates the one in the request's body, if any.
func (c *call) findOrCreateApp(in *appIn) error {
	err := c.findApp()
	if !isNotFound(err) || in == nil {
		return err
	}
	if in.UID.value != c.r.PathValue("app") {
		return invalid("application.uid", "must be the same as the application in the path")
	}
	err = c.addApp(*in)
	if status.Code(err) == codes.AlreadyExists { // A concurrent request has just created it.
		return c.findApp()
	}
	return err
}

func (c *call) addApp(in appIn) error {
	tenant, err := c.tenantOf(in, nil, true)
	if err != nil {
		return err
	}
	tenant.Id = c.newID(appPrefix)
	c.tenant, err = c.admin.CreateTenant(c.ctx, &pb.CreateTenantRequest{Tenant: tenant})
	return err
}

func (c *call) listApps() (response, error) {
	p, err := c.orderedPosition("ascending")
	if err != nil {
		return response{}, err
	}
	request := &pb.ListTenantsRequest{StartAfter: p.after, Descending: p.descending, PageSize: p.pageSize()}
	tenants := paging.All(c.ctx, c.admin.ListTenants, request, (*pb.ListTenantsResponse).GetTenants)
	return list(p, tenants, (*pb.Tenant).GetId, func(t *pb.Tenant) (*appOut, error) {
		if t.GetId() == id.Operator {
			return nil, nil
		}
		return showApp(t), nil
	})
}

func (c *call) createApp() (response, error) {
	in, bodyErr := decode[appIn](c)
	getIfExists, paramErr := c.boolParam("get_if_exists", false)
	if err := cmp.Or(bodyErr, paramErr); err != nil {
		return response{}, err
	}
	result, err := http.StatusCreated, c.addApp(in)
	if getIfExists && status.Code(err) == codes.AlreadyExists {
		result, err = http.StatusOK, c.findAppByName(in.UID.value)
	}
	if err != nil {
		return response{}, err
	}
	return reply(result, showApp(c.tenant))
}

func (c *call) getApp() (response, error) { return reply(http.StatusOK, showApp(c.tenant)) }

func (c *call) putApp() (response, error) {
	switch err := c.findApp(); {
	case isNotFound(err):
		return c.createApp()
	case err != nil:
		return response{}, err
	}
	return c.updateApp(true)
}

func (c *call) patchApp() (response, error) { return c.updateApp(false) }

func (c *call) updateApp(replace bool) (response, error) {
	in, err := decode[appIn](c)
	if err != nil {
		return response{}, err
	}
	tenant, err := c.tenantOf(in, c.tenant, replace)
	if err != nil {
		return response{}, err
	}
	paths := changedPaths(replace, map[string]bool{
		"name": in.Name.given, "alias": in.UID.given, "metadata": in.Metadata.given, "annotations": in.rate().given,
	})
	if paths == nil {
		tenant = &pb.Tenant{} // Without a mask, the fields that are set would be changed.
	}
	tenant, err = c.admin.UpdateTenant(c.ctx, &pb.UpdateTenantRequest{
		TenantId: c.tenant.GetId(), Tenant: tenant, UpdateMask: &fieldmaskpb.FieldMask{Paths: paths},
	})
	if err != nil {
		return response{}, err
	}
	return reply(http.StatusOK, showApp(tenant))
}

func (c *call) deleteApp() (response, error) {
	_, err := c.admin.DeleteTenant(c.ctx, &pb.DeleteTenantRequest{TenantId: c.tenant.GetId()})
	return noContent(err)
}
