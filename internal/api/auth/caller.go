// Package auth authenticates and authorizes gRPC calls.
//
// A caller presents the admin key, one of a tenant's API keys, or a token. A token is issued by a key or by the admin
// for one purpose: a console link, a console session, or ORCID access or refresh. It contains its own encrypted claims,
// so nothing is stored when it is issued. It stops working when its issuer is deleted, and a session also when it is
// revoked.
//
// The middleware of package api passes every call to the [Guard], which resolves the credentials to an [Identity] and
// applies the RPC's rule from rules.go. A new RPC must be given a rule there. Handlers get the result from [Caller] and
// [Tenant].
package auth

import (
	"context"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// An Identity describes an authenticated caller. The zero value is an anonymous caller.
type Identity struct {
	Admin bool
	// Tenant is the caller's tenant. It is nil for the admin.
	Tenant *registry.Tenant
	Scopes []pb.Scope

	key       *registry.Key     // The key that the caller presented, or that issued its token.
	tokenKind storedpb.PassKind // The kind of token that the caller presented, if any.
	expires   time.Time
	sessionID string // Identifies a console session, so that it can be revoked.
}

// Can reports whether the caller has a scope, or one that includes it.
func (i Identity) Can(scope pb.Scope) bool {
	return i.Admin || slices.Contains(i.Scopes, scope) ||
		slices.Contains(i.Scopes, pb.Scope_SCOPE_MANAGE) &&
			(scope == pb.Scope_SCOPE_READ || scope == pb.Scope_SCOPE_HOOKS)
}

// IsKeyOf reports whether the caller presented one of the tenant's keys directly, and not a token.
func (i Identity) IsKeyOf(tenant id.UID) bool {
	return i.key != nil && i.tokenKind == storedpb.PassKind_PASS_KIND_UNSPECIFIED && i.Tenant.UID == tenant
}

// Actor returns the name under which the caller appears in the change log.
func (i Identity) Actor() string {
	actor := "admin"
	if i.key != nil {
		actor = "key:" + i.key.GetKey().GetId()
	}
	if i.tokenKind == storedpb.PassKind_PASS_KIND_CONSOLE_SESSION && !i.Admin {
		return "console:" + actor // A console user who followed a link that this actor created.
	}
	return actor
}

// A call holds the authorization state of one RPC.
type call struct {
	guard  *Guard
	rule   rule
	caller Identity
	tenant *registry.Tenant
}

type callKey struct{}

func callOf(ctx context.Context) *call {
	c, _ := ctx.Value(callKey{}).(*call)
	return c
}

// Caller returns the identity of the caller. It is anonymous in an RPC that needs no credentials, such as
// RetrievePayload; use Identify there.
func Caller(ctx context.Context) Identity { return callOf(ctx).caller }

// Tenant returns the tenant that the request names, or the caller's own if the request has no tenant_id field. For "-"
// it returns registry.System. In a streaming RPC it is set once the first message has been received.
func Tenant(ctx context.Context) *registry.Tenant { return callOf(ctx).tenant }

// Identify authenticates the caller of an RPC whose rule does not require credentials.
func Identify(ctx context.Context) (Identity, error) { return callOf(ctx).guard.identify(ctx) }
