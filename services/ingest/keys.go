package ingest

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	maxSecret      = 1024
	maxTokens      = 1000
	minTokenLength = 16
)

// CreateKey implements pb.AdminServiceServer.
func (s *Service) CreateKey(ctx context.Context, req *pb.CreateKeyRequest) (*pb.Key, error) {
	tenant, given := auth.Tenant(ctx), req.GetKey()
	key := &pb.Key{
		Id: cmp.Or(given.GetId(), id.Key.Format(s.ids.New(s.Broker.Now()))), TenantId: tenant.GetId(),
		Secret: given.GetSecret(), Scopes: slices.Compact(slices.Sorted(slices.Values(given.GetScopes()))),
		OrcidTokens: given.GetOrcidTokens(), Description: given.GetDescription(), CreatedAt: timestamppb.New(s.Broker.Now()),
	}
	if err := cmp.Or(checkKey(key), checkKeyOwner(key, s.Broker.Upgraded()), checkTokens(key)); err != nil {
		return nil, err
	}
	stored, err := s.Auth.HashCredentials(ctx, tenant.UID, key)
	if err != nil {
		return nil, fmt.Errorf("hash credentials: %w", err)
	}
	if err := s.Registry.CreateKey(ctx, stored); err != nil {
		return nil, err
	}
	s.recordChange(ctx, "key.created", tenant, key.GetId())
	key.OrcidTokens = nil
	return key, nil
}

func checkKey(key *pb.Key) error {
	if key.GetId() == auth.AdminID {
		return apierr.Invalid("id", "%q is reserved: choose another id", key.GetId())
	}
	if strings.Contains(key.GetId(), ":") {
		return apierr.Invalid("id", "must not hold a colon, which Basic puts between the id and the secret")
	}
	if len(key.GetScopes()) == 0 {
		return apierr.Invalid("scopes", "needs at least one of %s", scopeNames())
	}
	for _, scope := range key.GetScopes() {
		if _, known := pb.Scope_name[int32(scope)]; !known || scope == pb.Scope_SCOPE_UNSPECIFIED {
			return apierr.Invalid("scopes", "%v is not one of %s", scope, scopeNames())
		}
	}
	return cmp.Or(checkID("id", key.GetId(), maxID), publish.CheckText("secret", key.GetSecret(), maxSecret),
		checkDescription(key.GetDescription()))
}

func scopeNames() string {
	var names []string
	for i, values := 1, pb.Scope(0).Descriptor().Values(); i < values.Len(); i++ {
		names = append(names, describe.Enum(pb.Scope(values.Get(i).Number())))
	}
	return strings.Join(names, ", ")
}

// checkKeyOwner rejects the settings that only a tenant's key, or only an installation-wide key, can have.
func checkKeyOwner(key *pb.Key, upgraded bool) error {
	if key.GetTenantId() != registry.AllTenants {
		if slices.Contains(key.GetScopes(), pb.Scope_SCOPE_ADMIN) {
			return apierr.Invalid("scopes",
				`a tenant's key cannot have "admin": create an installation-wide key, with the tenant "-"`)
		}
		return nil
	}
	const why = "the Crossref and ORCID routes name no tenant: create a key for each tenant that uses them"
	switch {
	case slices.Contains(key.GetScopes(), pb.Scope_SCOPE_HOOKS):
		return apierr.Invalid("scopes", `an installation-wide key cannot have "hooks", because %s`, why)
	case len(key.GetOrcidTokens()) > 0:
		return apierr.Invalid("orcid_tokens", "an installation-wide key cannot have any, because %s", why)
	case !upgraded: // The first release would let such a key broadcast, and read all tenants, without the admin scope.
		return apierr.Precondition("a service of an earlier release is still running, and does not support " +
			"installation-wide keys: finish the upgrade first")
	}
	return nil
}

func checkTokens(key *pb.Key) error {
	tokens := key.GetOrcidTokens()
	if len(tokens) > maxTokens {
		return apierr.TooLarge("orcid_tokens", "1000 tokens: split them over several keys")
	}
	if len(tokens) > 0 && !(auth.Identity{Scopes: key.GetScopes()}).Can(pb.Scope_SCOPE_HOOKS) {
		return apierr.Invalid("orcid_tokens", `need a key with the scope "hooks"`)
	}
	for i, token := range tokens {
		tokens[i] = strings.TrimSpace(token)
		if len(tokens[i]) < minTokenLength || len(token) > maxSecret ||
			strings.ContainsFunc(tokens[i], func(r rune) bool { return r <= ' ' || r > '~' }) {
			return apierr.Invalid("orcid_tokens",
				"token number %d must be 16 to 1024 printable ASCII characters, with no space", i+1)
		}
	}
	return nil
}

// ListKeys implements pb.AdminServiceServer.
func (s *Service) ListKeys(ctx context.Context, req *pb.ListKeysRequest) (*pb.ListKeysResponse, error) {
	page, next, err := paginate(req, s.Registry.Keys(auth.Tenant(ctx).UID), func(key *registry.Key) string {
		return key.GetKey().GetId()
	})
	response := &pb.ListKeysResponse{NextPageToken: next}
	for _, key := range page {
		response.Keys = append(response.Keys, key.GetKey())
	}
	return response, err
}

// DeleteKey implements pb.AdminServiceServer.
func (s *Service) DeleteKey(ctx context.Context, req *pb.DeleteKeyRequest) (*emptypb.Empty, error) {
	if err := s.Registry.DeleteKey(ctx, auth.Tenant(ctx).UID, req.GetId()); err != nil {
		return nil, err
	}
	s.recordChange(ctx, "key.deleted", auth.Tenant(ctx), req.GetId())
	return &emptypb.Empty{}, nil
}
