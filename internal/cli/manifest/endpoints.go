package manifest

import (
	"cmp"
	"context"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/egress"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func (p *planner) endpoints(ctx context.Context, t tenant, newTenant bool) error {
	for _, it := range t.endpoints {
		step := &Step{Action: Create, Kind: "endpoint", Tenant: t.name, ID: it.name, Line: it.line}
		switch have, err := p.admin.GetEndpoint(ctx, &pb.GetEndpointRequest{TenantId: t.name, Id: it.name}); {
		case status.Code(err) == codes.NotFound:
			step.run = func(ctx context.Context) error {
				created, err := p.admin.CreateEndpoint(ctx, &pb.CreateEndpointRequest{TenantId: t.name, Endpoint: it.want})
				step.Warnings = created.GetWarnings()
				return err
			}
		case err != nil:
			return err
		default:
			p.compareEndpoint(step, it, have)
		}
		p.steps = append(p.steps, step)
	}
	if !p.Prune || newTenant || t.endpoints == nil {
		return nil
	}
	wanted := namesOf(t.endpoints)
	request := &pb.ListEndpointsRequest{TenantId: t.name}
	for have, err := range paging.All(ctx, p.admin.ListEndpoints, request, (*pb.ListEndpointsResponse).GetEndpoints) {
		if err != nil {
			return err
		}
		if id := have.GetId(); !wanted[id] {
			p.remove("endpoint", t.name, id, call(p.admin.DeleteEndpoint, &pb.DeleteEndpointRequest{TenantId: t.name, Id: id}))
		}
	}
	return nil
}

// compareEndpoint sets the step's action to Keep or Update. The API masks credentials, so they cannot be compared here.
// An endpoint with credentials is therefore always sent: the server ignores an update that changes nothing, and
// updated_at shows whether anything changed.
func (p *planner) compareEndpoint(step *Step, it item[*pb.Endpoint], have *pb.Endpoint) {
	saved := asSaved(it.over(have), have)
	read := proto.CloneOf(saved)
	egress.Mask(read)
	step.Masked = !proto.Equal(read, saved)
	changed := step.compare(read, have)
	if !changed {
		step.Warnings = have.GetWarnings()
	}
	if !changed && !step.Masked {
		p.refreshWarnings(step)
		return
	}
	step.run = func(ctx context.Context) error {
		now, err := p.admin.UpdateEndpoint(ctx, &pb.UpdateEndpointRequest{
			TenantId: step.Tenant, Id: step.ID, Endpoint: it.want, UpdateMask: it.mask(),
		})
		step.Warnings = now.GetWarnings()
		switch {
		case err != nil:
			return err
		case proto.Equal(now.GetUpdatedAt(), have.GetUpdatedAt()):
			step.Action, step.Fields = Keep, nil
		case step.Action == Keep:
			step.Action, step.Fields = Update, []string{"credentials"}
		}
		return nil
	}
}

// refreshWarnings makes the step of an unchanged endpoint read its warnings again, if it has any, because earlier steps
// may add the missing types to the catalogue.
func (p *planner) refreshWarnings(step *Step) {
	if len(step.Warnings) == 0 {
		return
	}
	step.run = func(ctx context.Context) error {
		now, err := p.admin.GetEndpoint(ctx, &pb.GetEndpointRequest{TenantId: step.Tenant, Id: step.ID})
		step.Warnings = now.GetWarnings()
		return err
	}
}

// asSaved returns want as the server would store it, with defaults filled in and URLs and ORCID iDs normalized.
func asSaved(want, have *pb.Endpoint) *pb.Endpoint {
	e := proto.CloneOf(want)
	e.Profile = cmp.Or(e.GetProfile(), pb.Profile_PROFILE_STANDARD)
	e.Secret = cmp.Or(profile.CanonicalSecret(e.GetSecret()), have.GetSecret())
	e.Filter, e.Transform = strings.TrimSpace(e.GetFilter()), strings.TrimSpace(e.GetTransform())
	if batch := e.GetPolicy().GetBatch(); batch != nil && proto.Size(batch) == 0 {
		e.Policy.Batch = nil
	}
	if len(e.GetEventTypes()) == 0 {
		e.EventTypes = []string{"*"}
	}
	if url, err := egress.NormalizeURL(e.GetUrl()); err == nil {
		e.Url = url
	}
	if url, err := egress.NormalizeURL(e.GetAuth().GetOauth2().GetTokenUrl()); err == nil {
		e.GetAuth().GetOauth2().TokenUrl = url
	}
	for i, subject := range e.GetSubjects() {
		if canonical, ok := profile.ParseORCID(subject); ok {
			e.Subjects[i] = canonical
		}
	}
	return e
}
