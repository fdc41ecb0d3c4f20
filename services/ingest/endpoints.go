package ingest

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// CreateEndpoint implements pb.AdminServiceServer.
func (s *Service) CreateEndpoint(ctx context.Context, req *pb.CreateEndpointRequest) (*pb.Endpoint, error) {
	if req.GetEndpoint() == nil {
		return nil, apierr.Invalid("endpoint", "is required")
	}
	return answer(ctx)(s.create(ctx, req.GetEndpoint()))
}

func (s *Service) create(ctx context.Context, spec *pb.Endpoint) (*registry.Endpoint, error) {
	tenant, now := auth.Tenant(ctx), timestamppb.Now()
	blank := &pb.Endpoint{
		Id: cmp.Or(spec.GetId(), id.Endpoint.Format(s.ids.New(time.Now()))), TenantId: tenant.GetId(),
		State: pb.EndpointState_ENDPOINT_STATE_ACTIVE, CreatedAt: now, UpdatedAt: now,
	}
	if err := cmp.Or(checkID("id", blank.GetId(), maxID), s.vet(auth.Caller(ctx), spec, blank)); err != nil {
		return nil, err
	}
	created, err := s.Registry.CreateEndpoint(ctx, tenant.UID, spec)
	if err == nil {
		s.note(ctx, "endpoint.created", tenant, spec.GetId())
	}
	return created, err
}

// GetEndpoint implements pb.AdminServiceServer.
func (s *Service) GetEndpoint(ctx context.Context, req *pb.GetEndpointRequest) (*pb.Endpoint, error) {
	return answer(ctx)(s.endpoint(ctx, req.GetId()))
}

// endpoint is one of the call's tenant's, as it is now.
func (s *Service) endpoint(ctx context.Context, endpointID string) (*registry.Endpoint, error) {
	if err := s.Registry.Sync(ctx); err != nil {
		return nil, err
	}
	if found := s.Registry.Endpoint(auth.Tenant(ctx).UID, endpointID); found != nil {
		return found, nil
	}
	return nil, apierr.NotFound("endpoint", endpointID)
}

// ListEndpoints implements pb.AdminServiceServer.
func (s *Service) ListEndpoints(ctx context.Context, req *pb.ListEndpointsRequest) (*pb.ListEndpointsResponse, error) {
	size, place, err := readPage(req)
	if err := cmp.Or(err, s.Registry.Sync(ctx)); err != nil {
		return nil, err
	}
	afterTenant, afterID, cut := strings.Cut(place, "/")
	if place != "" && (!cut || afterTenant != req.GetTenantId() && req.GetTenantId() != registry.AllTenants) {
		return nil, api.BadPageToken()
	}
	found := s.Registry.Endpoints(registry.EndpointPage{
		TenantID: req.GetTenantId(), NeedsAttention: req.GetNeedsAttention(), AfterTenant: afterTenant, AfterID: afterID, Size: size + 1,
	})
	response := &pb.ListEndpointsResponse{}
	if len(found) > size {
		last := found[size-1].Spec
		found, response.NextPageToken = found[:size], api.PageToken([]byte(last.GetTenantId()+"/"+last.GetId()))
	}
	for _, endpoint := range found {
		response.Endpoints = append(response.Endpoints, show(endpoint, false))
	}
	return response, nil
}

// UpdateEndpoint implements pb.AdminServiceServer.
func (s *Service) UpdateEndpoint(ctx context.Context, req *pb.UpdateEndpointRequest) (*pb.Endpoint, error) {
	if req.GetEndpoint() == nil && req.GetUpdateMask() == nil {
		return nil, apierr.Invalid("endpoint", "is required")
	}
	return answer(ctx)(s.edit(ctx, req.GetId(), func(spec *pb.Endpoint) error {
		return update(spec, req.GetEndpoint(), req.GetUpdateMask())
	}))
}

// edit saves what a caller makes of an endpoint's settings, if that is sound.
func (s *Service) edit(ctx context.Context, endpointID string, alter func(*pb.Endpoint) error) (*registry.Endpoint, error) {
	return s.change(ctx, "endpoint.updated", endpointID, func(e *storedpb.Endpoint) error {
		before := proto.CloneOf(e.GetEndpoint())
		if err := alter(e.GetEndpoint()); err != nil {
			return err
		}
		if err := s.vet(auth.Caller(ctx), e.GetEndpoint(), before); err != nil {
			return err
		}
		if e.GetEndpoint().GetSecret() != before.GetSecret() {
			e.PreviousSecret, e.PreviousUntil = "", 0
		}
		if e.GetEndpoint().GetUrl() != before.GetUrl() {
			e.Endpoint.FailingSince = nil // The old URL's failures must not disable the new one.
		}
		return nil
	})
}

// change stores what alter makes of an endpoint, and notes it in the trail, unless that is no change at all.
func (s *Service) change(ctx context.Context, action, endpointID string, alter func(*storedpb.Endpoint) error) (*registry.Endpoint, error) {
	var changed []string
	endpoint, err := s.Registry.UpdateEndpoint(ctx, auth.Tenant(ctx).UID, endpointID, func(e *storedpb.Endpoint) error {
		before := proto.CloneOf(e.GetEndpoint())
		if err := alter(e); err != nil {
			return err
		}
		if changed = differences(before, e.GetEndpoint()); changed == nil {
			return registry.ErrUnchanged
		}
		e.Endpoint.UpdatedAt = timestamppb.Now()
		return nil
	})
	if errors.Is(err, registry.ErrUnchanged) {
		return endpoint, nil
	}
	if err == nil {
		s.note(ctx, action, auth.Tenant(ctx), endpointID, changed...)
	}
	return endpoint, err
}

// DeleteEndpoint implements pb.AdminServiceServer.
func (s *Service) DeleteEndpoint(ctx context.Context, req *pb.DeleteEndpointRequest) (*emptypb.Empty, error) {
	return &emptypb.Empty{}, s.remove(ctx, req.GetId())
}

func (s *Service) remove(ctx context.Context, endpointID string) error {
	deleted, err := s.Registry.DeleteEndpoint(ctx, auth.Tenant(ctx).UID, endpointID)
	if err == nil {
		s.note(ctx, "endpoint.deleted", auth.Tenant(ctx), endpointID)
		s.cancelPending(ctx, deleted)
	}
	return err
}

// answer shows an endpoint as the caller may see it.
func answer(ctx context.Context) func(*registry.Endpoint, error) (*pb.Endpoint, error) {
	return func(endpoint *registry.Endpoint, err error) (*pb.Endpoint, error) {
		if err != nil {
			return nil, err
		}
		return show(endpoint, auth.Caller(ctx).Can(pb.Scope_SCOPE_MANAGE)), nil
	}
}

func show(endpoint *registry.Endpoint, withSecret bool) *pb.Endpoint {
	shown := proto.CloneOf(endpoint.Spec)
	shown.EffectivePolicy, shown.PublicKey = endpoint.Policy.Proto(), profile.PublicKey(secret.Text(shown.GetSecret()))
	if egress.Mask(shown); !withSecret {
		shown.Secret = ""
	}
	return shown
}
