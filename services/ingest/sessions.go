package ingest

import (
	"cmp"
	"context"
	"time"

	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	defaultLinkTTL = 15 * time.Minute
	maxLinkTTL     = 24 * time.Hour
	maxTokenTTL    = 28 * 24 * time.Hour
)

// CreateConsoleLink implements pb.AdminServiceServer.
func (s *Service) CreateConsoleLink(ctx context.Context, req *pb.CreateConsoleLinkRequest) (*pb.ConsoleLink, error) {
	ttl := defaultLinkTTL
	if req.GetTtl() != nil {
		ttl = req.GetTtl().AsDuration()
	}
	if ttl < time.Second || ttl > maxTokenTTL || ttl > maxLinkTTL && !req.GetWithToken() {
		return nil, apierr.Invalid("ttl", "must be from 1 second to 24 hours, or to 28 days with with_token")
	}
	upgraded := s.Broker.Upgraded()
	err := cmp.Or(checkFeatureFlags(req.GetFeatureFlags(), upgraded),
		requireUpgrade("with_token", upgraded || !req.GetWithToken()))
	if err != nil {
		return nil, err
	}
	expires := time.Now().Add(ttl).Round(time.Second)
	token := s.Auth.LinkToken(auth.Caller(ctx), auth.Tenant(ctx).UID, req, expires)
	link := &pb.ConsoleLink{Url: s.PublicURL + "/console/enter?token=" + token, ExpiresAt: timestamppb.New(expires)}
	if req.GetWithToken() {
		link.Token = token
	}
	return link, nil
}

// CreateSession implements pb.AdminServiceServer.
func (s *Service) CreateSession(ctx context.Context, _ *pb.CreateSessionRequest) (*pb.Session, error) {
	token, expires := s.Auth.SessionToken(auth.Caller(ctx))
	return &pb.Session{Token: token, ExpiresAt: timestamppb.New(expires)}, nil
}

// DeleteSession implements pb.AdminServiceServer.
func (s *Service) DeleteSession(ctx context.Context, _ *pb.DeleteSessionRequest) (*emptypb.Empty, error) {
	return &emptypb.Empty{}, s.Auth.RevokeSession(ctx, auth.Caller(ctx))
}

// GetCaller implements pb.AdminServiceServer.
func (s *Service) GetCaller(ctx context.Context, _ *pb.GetCallerRequest) (*pb.Caller, error) {
	caller := auth.Caller(ctx)
	response := &pb.Caller{Admin: caller.Admin, Scopes: caller.Scopes, KeyId: caller.KeyID()}
	switch {
	case caller.Admin:
		response.Scopes = nil // They do not restrict the admin.
	case caller.IsInstallationWide():
		response.TenantId = registry.AllTenants
	default:
		response.TenantId, response.TenantName = caller.Tenant.GetId(), caller.Tenant.GetName()
	}
	return response, nil
}
