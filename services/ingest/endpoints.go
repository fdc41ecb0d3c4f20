package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// CreateEndpoint implements pb.AdminServiceServer.
func (s *Service) CreateEndpoint(ctx context.Context, req *pb.CreateEndpointRequest) (*pb.Endpoint, error) {
	if err := s.admission.storage.checkRegistryRoom(); err != nil {
		return nil, err
	}
	if req.GetEndpoint() == nil {
		return nil, apierr.Invalid("endpoint", "is required")
	}
	state := pb.EndpointState_ENDPOINT_STATE_ACTIVE
	if req.GetPaused() {
		state = pb.EndpointState_ENDPOINT_STATE_PAUSED
	}
	return s.endpointResponse(ctx)(s.createEndpointInState(ctx, req.GetEndpoint(), state))
}

func (s *Service) createEndpoint(ctx context.Context, spec *pb.Endpoint) (*registry.Endpoint, error) {
	return s.createEndpointInState(ctx, spec, pb.EndpointState_ENDPOINT_STATE_ACTIVE)
}

func (s *Service) createEndpointInState(
	ctx context.Context, spec *pb.Endpoint, state pb.EndpointState,
) (*registry.Endpoint, error) {
	tenant, now := auth.Tenant(ctx), timestamppb.New(s.Broker.Now())
	blank := &pb.Endpoint{
		Id: cmp.Or(spec.GetId(), id.Endpoint.Format(s.ids.New(s.Broker.Now()))), TenantId: tenant.GetId(),
		State: state, CreatedAt: now, UpdatedAt: now,
	}
	if err := cmp.Or(checkID("id", blank.GetId(), maxID), s.validateEndpoint(auth.Caller(ctx), spec, blank)); err != nil {
		return nil, err
	}
	uid, err := s.uidForEndpoint(ctx, tenant.UID, spec.GetId())
	if err != nil {
		return nil, err
	}
	created, err := s.Registry.CreateEndpointWithUID(ctx, tenant.UID, uid, spec)
	if err == nil {
		s.recordChange(ctx, "endpoint.created", tenant, spec.GetId())
		s.announceChange(ctx, publish.EndpointCreated, created, nil)
	}
	return created, err
}

// uidForEndpoint returns the UID for a new endpoint. If the endpoint replaces a record that cannot be read, that is the
// UID of the deliveries that are waiting for it.
func (s *Service) uidForEndpoint(ctx context.Context, tenant id.UID, endpointID string) (id.UID, error) {
	if !s.Registry.IsUnreadable(tenant, endpointID) {
		return id.NewUID(), nil
	}
	if err := s.History.CatchUp(ctx); err != nil {
		return 0, err
	}
	rows, err := s.History.Rows(ctx, history.Filter{
		Tenant: tenant, EndpointIDs: []string{endpointID}, States: []pb.DeliveryState{delivery.Pending},
	}, 1)
	if err != nil || len(rows) == 0 {
		return id.NewUID(), err
	}
	return rows[0].Endpoint, nil
}

// GetEndpoint implements pb.AdminServiceServer.
func (s *Service) GetEndpoint(ctx context.Context, req *pb.GetEndpointRequest) (*pb.Endpoint, error) {
	endpoint, err := s.endpoint(ctx, req.GetId())
	if req.GetByAlias() && apierr.Is(err, apierr.KindNotFound) {
		if aliased := s.Registry.EndpointByName(auth.Tenant(ctx).UID, req.GetId()); aliased != nil {
			endpoint, err = aliased, nil
		}
	}
	return s.endpointResponse(ctx)(endpoint, err)
}

// endpoint returns the current version of an endpoint of the request's tenant.
func (s *Service) endpoint(ctx context.Context, endpointID string) (*registry.Endpoint, error) {
	if err := s.Registry.Sync(ctx); err != nil {
		return nil, fmt.Errorf("sync registry: %w", err)
	}
	if found := s.Registry.Endpoint(auth.Tenant(ctx).UID, endpointID); found != nil {
		return found, nil
	}
	return nil, apierr.NotFound("endpoint", endpointID)
}

// ListEndpoints implements pb.AdminServiceServer.
func (s *Service) ListEndpoints(ctx context.Context, req *pb.ListEndpointsRequest) (*pb.ListEndpointsResponse, error) {
	size, cursor, err := readPage(req)
	if err := cmp.Or(err, s.Registry.Sync(ctx)); err != nil {
		return nil, err
	}
	afterTenant, afterID, cut := strings.Cut(cursor, "/")
	if cursor != "" && (!cut || afterTenant != req.GetTenantId() && req.GetTenantId() != registry.AllTenants) {
		return nil, api.BadPageToken()
	}
	if cursor == "" && req.GetStartAfter() != "" {
		if req.GetTenantId() == registry.AllTenants {
			return nil, apierr.Invalid("start_after", `needs one tenant, not "-": give the tenant's id`)
		}
		afterID = req.GetStartAfter()
	}
	found := s.Registry.SearchEndpoints(registry.EndpointPage{
		TenantID: req.GetTenantId(), NeedsAttention: req.GetNeedsAttention(), AfterTenant: afterTenant, AfterID: afterID,
		Size: size + 1, Descending: req.GetDescending(),
	}, req.GetSearch(), egress.MaskURL)
	response := &pb.ListEndpointsResponse{}
	if len(found) > size {
		last := found[size-1].Spec
		found, response.NextPageToken = found[:size], api.PageToken([]byte(last.GetTenantId()+"/"+last.GetId()))
	}
	for _, endpoint := range found {
		response.Endpoints = append(response.Endpoints, s.endpointProto(endpoint, false))
	}
	return response, nil
}

// UpdateEndpoint implements pb.AdminServiceServer.
func (s *Service) UpdateEndpoint(ctx context.Context, req *pb.UpdateEndpointRequest) (*pb.Endpoint, error) {
	if err := s.admission.storage.checkRegistryRoom(); err != nil {
		return nil, err
	}
	if req.GetEndpoint() == nil && req.GetUpdateMask() == nil {
		return nil, apierr.Invalid("endpoint", "is required")
	}
	return s.endpointResponse(ctx)(s.editEndpoint(ctx, req.GetId(), func(spec *pb.Endpoint) error {
		storedAuth := proto.CloneOf(spec.GetAuth())
		if err := applyMask(spec, req.GetEndpoint(), req.GetUpdateMask()); err != nil {
			return err
		}
		return checkAuthNotLost(spec.GetAuth(), storedAuth, req.GetUpdateMask())
	}))
}

// editEndpoint applies modify to an endpoint's settings, validates the result and stores it.
func (s *Service) editEndpoint(
	ctx context.Context, endpointID string, modify func(*pb.Endpoint) error,
) (*registry.Endpoint, error) {
	return s.changeEndpoint(ctx, "endpoint.updated", endpointID, func(e *storedpb.Endpoint) error {
		before := proto.CloneOf(e.GetEndpoint())
		if err := modify(e.GetEndpoint()); err != nil {
			return err
		}
		if err := s.validateEndpoint(auth.Caller(ctx), e.GetEndpoint(), before); err != nil {
			return err
		}
		if e.GetEndpoint().GetSecret() != before.GetSecret() {
			e.PreviousSecret, e.PreviousUntil, e.OlderSecrets = "", 0, nil
		}
		if e.GetEndpoint().GetUrl() != before.GetUrl() {
			e.Endpoint.FailingSince = nil // Failures of the old URL must not count towards disabling the new one.
		}
		return nil
	})
}

// changeEndpoint applies modify to the stored endpoint and records the action in the change log. If modify changes
// nothing, it writes nothing.
func (s *Service) changeEndpoint(
	ctx context.Context, action, endpointID string, modify func(*storedpb.Endpoint) error,
) (*registry.Endpoint, error) {
	var changed []string
	endpoint, err := s.Registry.UpdateEndpoint(ctx, auth.Tenant(ctx).UID, endpointID, func(e *storedpb.Endpoint) error {
		before := proto.CloneOf(e.GetEndpoint())
		if err := modify(e); err != nil {
			return err
		}
		changed = changedFields(before, e.GetEndpoint())
		if changed == nil {
			return registry.ErrUnchanged
		}
		e.Endpoint.UpdatedAt = timestamppb.New(s.Broker.Now())
		return nil
	})
	if errors.Is(err, registry.ErrUnchanged) {
		return endpoint, nil
	}
	if err == nil {
		s.recordChange(ctx, action, auth.Tenant(ctx), endpointID, changed...)
		s.announceChange(ctx, publish.EndpointUpdated, endpoint, changed)
		if slices.Contains(changed, "polling") && !endpoint.Spec.GetPolling() {
			s.Queues.AnnounceLane(queue.PollLane(endpoint.Tenant, endpoint.UID)) // The dispatchers send what is left.
		}
	}
	return endpoint, err
}

// DeleteEndpoint implements pb.AdminServiceServer.
func (s *Service) DeleteEndpoint(ctx context.Context, req *pb.DeleteEndpointRequest) (*emptypb.Empty, error) {
	return &emptypb.Empty{}, s.deleteEndpoint(ctx, req.GetId())
}

func (s *Service) deleteEndpoint(ctx context.Context, endpointID string) error {
	deleted, err := s.Registry.DeleteEndpoint(ctx, auth.Tenant(ctx).UID, endpointID)
	if err == nil {
		s.recordChange(ctx, "endpoint.deleted", auth.Tenant(ctx), endpointID)
		s.announceChange(ctx, publish.EndpointDeleted, deleted, nil)
		s.cancelPending(ctx, deleted)
		if deleted.Spec.GetPolling() {
			s.Queues.AnnounceLane(queue.PollLane(deleted.Tenant, deleted.UID)) // The dispatchers empty it.
		}
	}
	return err
}

// endpointResponse returns a function that converts an endpoint to its API form, or passes an error through. The
// signing secret is included only for a caller with the manage scope.
func (s *Service) endpointResponse(ctx context.Context) func(*registry.Endpoint, error) (*pb.Endpoint, error) {
	return func(endpoint *registry.Endpoint, err error) (*pb.Endpoint, error) {
		if err != nil {
			return nil, err
		}
		return s.endpointProto(endpoint, auth.Caller(ctx).Can(pb.Scope_SCOPE_MANAGE)), nil
	}
}

func (s *Service) endpointProto(endpoint *registry.Endpoint, withSecret bool) *pb.Endpoint {
	shown := proto.CloneOf(endpoint.Spec)
	shown.EffectivePolicy, shown.PublicKey = endpoint.Policy.Proto(), profile.PublicKey(secret.Text(shown.GetSecret()))
	shown.Secret = profile.CanonicalSecret(shown.GetSecret()) // The first release stored it as it was given.
	shown.Warnings = s.Registry.Warnings(endpoint)
	egress.Mask(shown)
	if !withSecret {
		shown.Secret = ""
	}
	return shown
}
