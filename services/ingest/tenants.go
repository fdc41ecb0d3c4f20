package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const maxQuota = 1e9

// CreateTenant implements pb.AdminServiceServer.
func (s *Service) CreateTenant(ctx context.Context, req *pb.CreateTenantRequest) (*pb.Tenant, error) {
	given := req.GetTenant()
	tenant := &pb.Tenant{
		Id: given.GetId(), Name: given.GetName(), PublishQuota: given.GetPublishQuota(),
		CreatedAt:    timestamppb.New(s.Broker.Now()),
		StorageQuota: given.GetStorageQuota(),
		Alias:        given.GetAlias(), Metadata: given.GetMetadata(), Annotations: given.GetAnnotations(),
	}
	if err := cmp.Or(checkTenant(tenant), checkAliasAndMetadata(tenant, s.Broker.Upgraded())); err != nil {
		return nil, err
	}
	if err := s.Registry.CreateTenant(ctx, tenant); err != nil {
		return nil, err
	}
	s.recordChange(ctx, "tenant.created", &registry.Tenant{Tenant: tenant}, tenant.GetId())
	return tenant, nil
}

func checkTenant(tenant *pb.Tenant) error {
	if quota := tenant.GetPublishQuota(); !(quota >= 0 && quota <= maxQuota) {
		return apierr.Invalid("publish_quota", "must be from 0, for no limit, to 1000000000")
	}
	if tenant.GetStorageQuota() < 0 {
		return apierr.Invalid("storage_quota", "must not be negative")
	}
	if tenant.GetAlias() == id.Operator {
		return apierr.Invalid("alias", "%q is reserved: choose another", id.Operator)
	}
	if strings.ContainsAny(tenant.GetId(), "/:") {
		return apierr.Invalid("id", "must not hold a slash or a colon")
	}
	return cmp.Or(checkID("id", tenant.GetId(), maxTenantID), publish.CheckText("name", tenant.GetName(), publish.MaxName))
}

// GetTenant implements pb.AdminServiceServer.
func (s *Service) GetTenant(ctx context.Context, _ *pb.GetTenantRequest) (*pb.Tenant, error) {
	return auth.Tenant(ctx).Tenant, nil
}

// LookupTenant implements pb.AdminServiceServer.
func (s *Service) LookupTenant(ctx context.Context, req *pb.LookupTenantRequest) (*pb.Tenant, error) {
	if err := s.Registry.Sync(ctx); err != nil {
		return nil, fmt.Errorf("sync registry: %w", err)
	}
	caller, found := auth.Caller(ctx), s.Registry.TenantByName(req.GetName())
	if found == nil || !caller.MayName(found.GetId()) {
		return nil, apierr.NotFound("tenant", req.GetName())
	}
	if caller.Admin {
		return found.Tenant, nil
	}
	shown := &pb.Tenant{
		Id: found.GetId(), Name: found.GetName(), Alias: found.GetAlias(),
		CreatedAt: found.GetCreatedAt(), UpdatedAt: found.GetUpdatedAt(),
	}
	if caller.Can(pb.Scope_SCOPE_READ) {
		shown.Metadata, shown.Annotations = found.GetMetadata(), found.GetAnnotations()
	}
	return shown, nil
}

// ListTenants implements pb.AdminServiceServer.
func (s *Service) ListTenants(ctx context.Context, req *pb.ListTenantsRequest) (*pb.ListTenantsResponse, error) {
	if err := s.Registry.Sync(ctx); err != nil {
		return nil, fmt.Errorf("sync registry: %w", err)
	}
	page, next, err := paginate(req, s.Registry.SearchTenants(req.GetSearch()), (*registry.Tenant).GetId)
	response := &pb.ListTenantsResponse{NextPageToken: next}
	for _, tenant := range page {
		response.Tenants = append(response.Tenants, tenant.Tenant)
	}
	return response, err
}

// UpdateTenant implements pb.AdminServiceServer.
func (s *Service) UpdateTenant(ctx context.Context, req *pb.UpdateTenantRequest) (*pb.Tenant, error) {
	if given := req.GetTenant().GetId(); given != "" && given != req.GetTenantId() {
		return nil, apierr.Invalid("id", "cannot be changed: leave it out, or create a new tenant")
	}
	var changed []string
	tenant, err := s.Registry.UpdateTenant(ctx, auth.Tenant(ctx).UID, func(tenant *pb.Tenant) error {
		before := proto.CloneOf(tenant)
		if err := applyMask(tenant, req.GetTenant(), req.GetUpdateMask()); err != nil {
			return err
		}
		tenant.Id, tenant.CreatedAt, tenant.UpdatedAt = before.GetId(), before.GetCreatedAt(), before.GetUpdatedAt()
		changed = changedFields(before, tenant)
		if changed == nil {
			return registry.ErrUnchanged
		}
		tenant.UpdatedAt = timestamppb.New(s.Broker.Now())
		return cmp.Or(checkTenant(tenant), checkAliasAndMetadata(tenant, s.Broker.Upgraded()))
	})
	if errors.Is(err, registry.ErrUnchanged) {
		return tenant, nil
	}
	if err != nil {
		return nil, err
	}
	s.recordChange(ctx, "tenant.updated", auth.Tenant(ctx), tenant.GetId(), changed...)
	return tenant, nil
}

// DeleteTenant implements pb.AdminServiceServer.
func (s *Service) DeleteTenant(ctx context.Context, _ *pb.DeleteTenantRequest) (*emptypb.Empty, error) {
	tenant := auth.Tenant(ctx)
	if err := s.Registry.DeleteTenant(ctx, tenant.UID); err != nil {
		return nil, err
	}
	s.recordChange(ctx, "tenant.deleted", tenant, tenant.GetId())
	s.purgeDeletedTenants(ctx)
	return &emptypb.Empty{}, nil
}

// purgeDeletedTenants removes the remaining data of deleted tenants. If it fails, the next periodic run continues.
func (s *Service) purgeDeletedTenants(ctx context.Context) {
	if err := s.Registry.Sweep(ctx); err != nil && ctx.Err() == nil {
		s.Logger.Warn("a deleted tenant's messages are not all removed yet", "error", err)
	}
}
