package query

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// defaultMatchesPerPage is large so that most callers get all of a tenant's endpoints in one response.
const defaultMatchesPerPage = 1000

// registrationDelay is how long after its creation time a new endpoint may still be unknown to publishers.
const registrationDelay = time.Second

// ExplainEvent implements pb.QueryServiceServer. Its page token holds the tenant and id of the last endpoint.
func (s *Service) ExplainEvent(ctx context.Context, req *pb.ExplainEventRequest) (*pb.ExplainEventResponse, error) {
	size, sizeErr := api.PageSize(cmp.Or(req.GetPageSize(), defaultMatchesPerPage))
	after, tokenErr := api.DecodePageToken(req.GetPageToken())
	if err := cmp.Or(sizeErr, tokenErr); err != nil {
		return nil, err
	}
	afterTenant, afterID, cut := strings.Cut(string(after), "/")
	if len(after) > 0 && !cut {
		return nil, api.BadPageToken()
	}
	v, err := s.view(ctx, req.GetId())
	if err != nil {
		return nil, err
	}
	x, err := s.newExplanation(ctx, v)
	if err != nil {
		return nil, err
	}

	tenant := auth.Tenant(ctx)
	if owner := s.config.Registry.TenantByUID(v.Owner); owner != nil && tenant.IsSystem() {
		tenant = owner // Only a broadcast concerns the endpoints of all tenants.
	}
	endpoints := s.config.Registry.Endpoints(registry.EndpointPage{
		TenantID: tenant.GetId(), AfterTenant: afterTenant, AfterID: afterID, Size: size + 1,
	})
	page := &pb.ExplainEventResponse{}
	for _, endpoint := range endpoints[:min(len(endpoints), size)] {
		page.Matches = append(page.Matches, x.explain(endpoint))
	}
	if len(endpoints) > size {
		last := endpoints[size-1].Spec
		page.NextPageToken = api.PageToken([]byte(last.GetTenantId() + "/" + last.GetId()))
	} else {
		page.Matches = append(page.Matches, x.deletedEndpoints()...)
	}
	return page, nil
}

// An explanation explains one event. Matches and filter errors were recorded when the event was published. Every other
// reason is derived from the endpoint's current settings, and only from what the caller may see of the event.
type explanation struct {
	service *Service
	view
	explainer    registry.Explainer
	canEvaluate  bool // Filters can be evaluated again, because the whole event is available to the caller.
	targetByUID  map[id.UID]*storedpb.Target
	failureByUID map[id.UID]*storedpb.FilterError
}

func (s *Service) newExplanation(ctx context.Context, v view) (*explanation, error) {
	x := &explanation{
		service: s, view: v, canEvaluate: v.fullAccess,
		targetByUID: map[id.UID]*storedpb.Target{}, failureByUID: map[id.UID]*storedpb.FilterError{},
	}
	match := registry.Match{Type: v.GetType(), Subjects: v.subjects}
	if v.fullAccess && v.GetJson() {
		body, err := s.readPayload(ctx, v.Event, publish.MaxBody)
		if err != nil && !errors.Is(err, errPayloadGone) {
			return nil, err
		}
		match.JSON, x.canEvaluate = body, err == nil
	}
	x.explainer = registry.NewExplainer(v.Owner, match)
	for _, target := range v.targets {
		x.targetByUID[id.UID(target.GetEndpoint())] = target
	}
	for _, failed := range v.filterErrors {
		x.failureByUID[id.UID(failed.GetEndpoint())] = failed
	}
	return x, nil
}

func (x *explanation) explain(e *registry.Endpoint) *pb.EndpointMatch {
	var m *pb.EndpointMatch
	accepted := id.FromBytes(x.GetId()).Time()
	switch {
	case x.targetByUID[e.UID] != nil:
		m = x.matched(x.targetByUID[e.UID])
	case x.failureByUID[e.UID] != nil:
		m = filterFailed(x.service.filterErrorMessage(x.view, x.failureByUID[e.UID]))
	case e.Spec.GetCreatedAt().AsTime().After(accepted):
		m = unmatched(pb.MatchKind_MATCH_KIND_CREATED_LATER, "It was created later than the event.")
	case x.GetAddressed() && !x.GetTest() && publish.IsAboutEndpoint(x.GetType()):
		m = unmatched(pb.MatchKind_MATCH_KIND_NOT_ADDRESSED, "The event was addressed to other endpoints. Ringback "+
			"sends this type only to the matching endpoints that ask for it by name, and not to the one that it is about.")
	case x.GetAddressed() || x.GetTest():
		m = unmatched(pb.MatchKind_MATCH_KIND_NOT_ADDRESSED, "The event was addressed to other endpoints.")
	default:
		changed := e.Spec.GetUpdatedAt().AsTime().After(accepted)
		m = x.byCurrentSettings(e, changed)
		if changed && m.GetKind() != pb.MatchKind_MATCH_KIND_CHANGED_LATER {
			m.Reason += " Its settings have changed since the event, so the reason may have been different then."
		}
	}
	m.TenantId, m.EndpointId = e.Spec.GetTenantId(), e.Spec.GetId()
	return m
}

// byCurrentSettings explains an endpoint that the event did not reach. changed says whether it has been updated since.
func (x *explanation) byCurrentSettings(e *registry.Endpoint, changed bool) *pb.EndpointMatch {
	switch kind := x.explainer.Subscription(e); {
	case kind == pb.MatchKind_MATCH_KIND_NO_BROADCASTS:
		return unmatched(kind, "It does not receive broadcasts.")
	case kind == pb.MatchKind_MATCH_KIND_TYPE:
		return unmatched(kind, "It does not subscribe to the type "+x.GetType()+".")
	case kind == pb.MatchKind_MATCH_KIND_SUBJECT && x.fullAccess:
		return unmatched(kind, "It lists none of the event's subjects.")
	case kind == pb.MatchKind_MATCH_KIND_SUBJECT:
		return unmatched(kind, "It lists none of the broadcast's subjects that this tenant can see.")
	}
	passes := e.Spec.GetFilter() == ""
	if x.canEvaluate {
		var err error
		passes, err = x.explainer.Filter(e)
		if err != nil {
			return filterFailed(publish.FilterErrorMessage(err))
		}
	}
	switch {
	case !passes:
		return unmatched(pb.MatchKind_MATCH_KIND_FILTER_FALSE, "Its filter is false for this event.")
	case changed:
		return unmatched(pb.MatchKind_MATCH_KIND_CHANGED_LATER, "It would match now, but was changed after the event.")
	case e.Spec.GetCreatedAt().AsTime().Add(registrationDelay).After(id.FromBytes(x.GetId()).Time()):
		return unmatched(pb.MatchKind_MATCH_KIND_CREATED_LATER, "It was created later than the event, or at the same time.")
	}
	// An earlier release did not record that an event had endpoint_ids.
	return unmatched(pb.MatchKind_MATCH_KIND_NOT_ADDRESSED, "The event was addressed to other endpoints.")
}

// deletedEndpoints explains the endpoints that the event records and that no longer exist.
func (x *explanation) deletedEndpoints() []*pb.EndpointMatch {
	var matches []*pb.EndpointMatch
	add := func(tenantUID, endpointUID uint64, endpointID string, m *pb.EndpointMatch) {
		r := x.service.config.Registry
		tenant := r.TenantByUID(cmp.Or(id.UID(tenantUID), x.Owner))
		if tenant != nil && r.EndpointByUID(id.UID(endpointUID)) == nil {
			m.TenantId, m.EndpointId, m.Reason = tenant.GetId(), endpointID, m.GetReason()+" It has since been deleted."
			matches = append(matches, m)
		}
	}
	for _, target := range x.targets {
		add(target.GetTenant(), target.GetEndpoint(), target.GetEndpointId(), x.matched(target))
	}
	for _, failed := range x.filterErrors {
		message := x.service.filterErrorMessage(x.view, failed)
		add(failed.GetTenant(), failed.GetEndpoint(), failed.GetEndpointId(), filterFailed(message))
	}
	return matches
}

func (x *explanation) matched(target *storedpb.Target) *pb.EndpointMatch {
	m := &pb.EndpointMatch{
		Matched: true, Kind: pb.MatchKind_MATCH_KIND_MATCHED, Reason: "It matched.",
		DeliveryId: id.Delivery.Format(id.FromBytes(x.GetId()).WithIndex(uint16(target.GetIndex()))),
	}
	if x.GetAddressed() || x.GetTest() {
		m.Reason = "The event was addressed to it."
	}
	return m
}

func unmatched(kind pb.MatchKind, reason string) *pb.EndpointMatch {
	return &pb.EndpointMatch{Kind: kind, Reason: reason}
}

func filterFailed(message string) *pb.EndpointMatch {
	return unmatched(pb.MatchKind_MATCH_KIND_FILTER_ERROR, "Its filter failed with an error: "+message+".")
}
