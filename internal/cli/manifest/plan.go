package manifest

import (
	"context"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Options say how far a plan may go.
type Options struct {
	Prune        bool // Delete what the file's lists leave out, tenants apart, and replace keys that differ.
	PruneTenants bool
	// SignIn makes a call as a key, which is the only way to learn whether its secret is still the same.
	SignIn func(ctx context.Context, id, secret string) error
}

type planner struct {
	Options
	admin   pb.AdminServiceClient
	steps   []*Step
	deletes []*Step
}

// Plan compares the manifest with what there is, and changes nothing. Deletions come last, so a file that is refused
// half way has deleted nothing.
func Plan(ctx context.Context, admin pb.AdminServiceClient, m *Manifest, options Options) ([]*Step, error) {
	p := &planner{Options: options, admin: admin}
	caller, err := admin.GetCaller(ctx, &pb.GetCallerRequest{})
	if err != nil {
		return nil, err
	}
	if err := p.eventTypes(ctx, m.eventTypes); err != nil {
		return nil, err
	}
	for _, t := range m.tenants {
		if err := p.tenant(ctx, t, t.name == caller.GetTenantId()); err != nil {
			return nil, err
		}
	}
	if err := p.otherTenants(ctx, m.tenants); err != nil {
		return nil, err
	}
	return append(p.steps, p.deletes...), nil
}

func (p *planner) eventTypes(ctx context.Context, items []item[*pb.EventType]) error {
	if items == nil {
		return nil
	}
	all, err := paging.Collect(paging.All(ctx, p.admin.ListEventTypes, &pb.ListEventTypesRequest{}, (*pb.ListEventTypesResponse).GetEventTypes))
	if err != nil {
		return err
	}
	for _, it := range items {
		step := &Step{Action: Create, Kind: "event_type", ID: it.name, Line: it.line}
		if i := slices.IndexFunc(all, func(have *pb.EventType) bool { return have.GetName() == it.name }); i >= 0 {
			step.compare(it.want, all[i])
		}
		if step.Action != Keep {
			step.take = call(p.admin.PutEventType, &pb.PutEventTypeRequest{Name: it.name, EventType: it.want})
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

// tenant plans a tenant with all that it has. A tenant's own key cannot read the tenant, but can keep its endpoints.
func (p *planner) tenant(ctx context.Context, t tenant, own bool) error {
	step := &Step{Action: Keep, Kind: "tenant", ID: t.name, Line: t.line}
	if !own || !proto.Equal(t.want, &pb.Tenant{Id: t.name}) {
		have, err := p.admin.GetTenant(ctx, &pb.GetTenantRequest{TenantId: t.name})
		switch {
		case status.Code(err) == codes.NotFound:
			step.Action, step.take = Create, call(p.admin.CreateTenant, &pb.CreateTenantRequest{Tenant: t.want})
		case err != nil:
			return err
		case step.compare(t.want, have):
			step.take = call(p.admin.UpdateTenant, &pb.UpdateTenantRequest{TenantId: t.name, Tenant: t.want, UpdateMask: everyField()})
		}
	}
	p.steps = append(p.steps, step)
	if err := p.keys(ctx, t, step.Action == Create); err != nil {
		return err
	}
	return p.endpoints(ctx, t, step.Action == Create)
}

func (p *planner) otherTenants(ctx context.Context, wanted []tenant) error {
	if !p.PruneTenants || wanted == nil {
		return nil
	}
	for have, err := range paging.All(ctx, p.admin.ListTenants, &pb.ListTenantsRequest{}, (*pb.ListTenantsResponse).GetTenants) {
		if err != nil {
			return err
		}
		if name := have.GetId(); name != id.Operator && !slices.ContainsFunc(wanted, func(t tenant) bool { return t.name == name }) {
			p.remove("tenant", "", name, call(p.admin.DeleteTenant, &pb.DeleteTenantRequest{TenantId: name}))
		}
	}
	return nil
}

func (p *planner) remove(kind, tenant, id string, take func(context.Context) error) {
	p.deletes = append(p.deletes, &Step{Action: Delete, Kind: kind, Tenant: tenant, ID: id, take: take})
}

// compare makes the step an Update of the fields that differ, or a Keep, and reports whether any do.
func (s *Step) compare(want, have proto.Message) bool {
	a, b := want.ProtoReflect(), have.ProtoReflect()
	for i, fields := 0, a.Descriptor().Fields(); i < fields.Len(); i++ {
		if field := fields.Get(i); !outputOnly(field) && !sameField(a, b, field) {
			s.Fields = append(s.Fields, string(field.Name()))
		}
	}
	if s.Action = Keep; len(s.Fields) > 0 {
		s.Action = Update
	}
	return s.Action == Update
}

// sameField takes a message that is empty as one that is not there.
func sameField(a, b protoreflect.Message, field protoreflect.FieldDescriptor) bool {
	if field.Message() != nil && field.Cardinality() != protoreflect.Repeated && a.Has(field) != b.Has(field) {
		return proto.Size(a.Get(field).Message().Interface())+proto.Size(b.Get(field).Message().Interface()) == 0
	}
	return a.Get(field).Equal(b.Get(field))
}

// call is an RPC to make later, whose answer is of no interest.
func call[Request, Response any](rpc func(context.Context, Request, ...grpc.CallOption) (Response, error), request Request) func(context.Context) error {
	return func(ctx context.Context) error {
		_, err := rpc(ctx, request)
		return err
	}
}

func everyField() *fieldmaskpb.FieldMask { return &fieldmaskpb.FieldMask{Paths: []string{"*"}} }
