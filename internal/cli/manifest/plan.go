package manifest

import (
	"context"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Options controls which destructive steps a plan may contain.
type Options struct {
	// Prune deletes the keys, endpoints and event types that the file's lists omit, and replaces keys that differ.
	Prune bool
	// PruneTenants deletes the tenants that the file omits.
	PruneTenants bool
	// SignIn makes a call with a key's credentials, which is the only way to check whether its secret has changed.
	SignIn func(ctx context.Context, id, secret string) error
}

type planner struct {
	Options
	admin   pb.AdminServiceClient
	caller  *pb.Caller
	steps   []*Step
	deletes []*Step
}

// Plan compares the manifest with the installation and returns the steps to run. It changes nothing itself. Deletions
// come last, so that nothing has been deleted if the server rejects a create or an update.
func Plan(ctx context.Context, admin pb.AdminServiceClient, m *Manifest, options Options) ([]*Step, error) {
	caller, err := admin.GetCaller(ctx, &pb.GetCallerRequest{})
	if err != nil {
		return nil, err
	}
	p := &planner{Options: options, admin: admin, caller: caller}
	if err := p.keys(ctx, allTenants, m.keys, false); err != nil {
		return nil, err
	}
	if err := p.eventTypes(ctx, m.eventTypes); err != nil {
		return nil, err
	}
	for _, t := range m.tenants {
		own := caller.GetTenantId() == t.name || caller.GetTenantId() == allTenants
		if err := p.tenant(ctx, t, own); err != nil {
			return nil, err
		}
	}
	if err := p.pruneTenants(ctx, m.tenants); err != nil {
		return nil, err
	}
	return append(p.steps, p.deletes...), nil
}

func (p *planner) eventTypes(ctx context.Context, items []item[*pb.EventType]) error {
	if items == nil {
		return nil
	}
	all, err := paging.Collect(paging.All(ctx, p.admin.ListEventTypes, &pb.ListEventTypesRequest{IncludeArchived: true},
		(*pb.ListEventTypesResponse).GetEventTypes))
	if err != nil {
		return err
	}
	for _, it := range items {
		step := &Step{Action: Create, Kind: "event_type", ID: it.name, Line: it.line}
		if i := slices.IndexFunc(all, func(have *pb.EventType) bool { return have.GetName() == it.name }); i >= 0 {
			step.compare(it.over(all[i]), all[i])
		}
		if step.Action != Keep {
			step.run = call(p.admin.PutEventType, &pb.PutEventTypeRequest{
				Name: it.name, EventType: it.want, UpdateMask: it.mask(),
			})
		}
		p.steps = append(p.steps, step)
	}
	wanted := namesOf(items)
	for _, have := range all {
		if name := have.GetName(); p.Prune && !wanted[name] {
			p.remove("event_type", "", name, call(p.admin.DeleteEventType, &pb.DeleteEventTypeRequest{Name: name}))
		}
	}
	return nil
}

// tenant plans the steps for a tenant, its keys and its endpoints. own is true if the caller uses that tenant's key,
// or an installation-wide key without the admin scope, which may manage endpoints but may not read the tenant itself.
func (p *planner) tenant(ctx context.Context, t tenant, own bool) error {
	step := &Step{Action: Keep, Kind: "tenant", ID: t.name, Line: t.line}
	if !own || !proto.Equal(t.want, &pb.Tenant{Id: t.name}) {
		have, err := p.admin.GetTenant(ctx, &pb.GetTenantRequest{TenantId: t.name})
		switch {
		case status.Code(err) == codes.NotFound:
			step.Action, step.run = Create, call(p.admin.CreateTenant, &pb.CreateTenantRequest{Tenant: t.want})
		case err != nil:
			return err
		case step.compare(t.over(have), have):
			step.run = call(p.admin.UpdateTenant, &pb.UpdateTenantRequest{
				TenantId: t.name, Tenant: t.want, UpdateMask: t.mask(),
			})
		}
	}
	p.steps = append(p.steps, step)
	if err := p.keys(ctx, t.name, t.keys, step.Action == Create); err != nil {
		return err
	}
	return p.endpoints(ctx, t, step.Action == Create)
}

func (p *planner) pruneTenants(ctx context.Context, wanted []tenant) error {
	if !p.PruneTenants || wanted == nil {
		return nil
	}
	request := &pb.ListTenantsRequest{}
	for have, err := range paging.All(ctx, p.admin.ListTenants, request, (*pb.ListTenantsResponse).GetTenants) {
		if err != nil {
			return err
		}
		name := have.GetId()
		if name != id.Operator && !slices.ContainsFunc(wanted, func(t tenant) bool { return t.name == name }) {
			p.remove("tenant", "", name, call(p.admin.DeleteTenant, &pb.DeleteTenantRequest{TenantId: name}))
		}
	}
	return nil
}

func (p *planner) remove(kind, tenant, id string, run func(context.Context) error) {
	p.deletes = append(p.deletes, &Step{Action: Delete, Kind: kind, Tenant: tenant, ID: id, run: run})
}

// compare records the fields that differ and reports whether there are any. It sets the action to Update if there are,
// and to Keep otherwise.
func (s *Step) compare(want, have proto.Message) bool {
	a, b := want.ProtoReflect(), have.ProtoReflect()
	for i, fields := 0, a.Descriptor().Fields(); i < fields.Len(); i++ {
		if field := fields.Get(i); !outputOnly(field) && !sameField(a, b, field) {
			s.Fields = append(s.Fields, string(field.Name()))
		}
	}
	s.Action = Keep
	if len(s.Fields) > 0 {
		s.Action = Update
	}
	return s.Action == Update
}

// sameField reports whether a field is equal in a and b. An empty message equals an absent one.
func sameField(a, b protoreflect.Message, field protoreflect.FieldDescriptor) bool {
	if field.Message() != nil && field.Cardinality() != protoreflect.Repeated && a.Has(field) != b.Has(field) {
		return proto.Size(a.Get(field).Message().Interface())+proto.Size(b.Get(field).Message().Interface()) == 0
	}
	return a.Get(field).Equal(b.Get(field))
}

// call returns a function that makes the RPC and discards the response.
func call[Request, Response any](
	rpc func(context.Context, Request, ...grpc.CallOption) (Response, error), request Request,
) func(context.Context) error {
	return func(ctx context.Context) error {
		_, err := rpc(ctx, request)
		return err
	}
}
