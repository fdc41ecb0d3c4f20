// Package auth authenticates and authorizes gRPC calls.
//
// A caller presents the admin key, an API key, or a token. An API key belongs to one tenant or, if it is stored under
// registry.System, to the whole installation. A token is issued by a key or by the admin for one purpose: a console
// link, a console session, or ORCID access or refresh. It contains its own encrypted claims, so nothing is stored when
// it is issued. It stops working when its issuer is deleted, and a session also when it is revoked.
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
	// Admin is true for the admin key, a key with the admin scope, and their console sessions.
	Admin bool
	// Tenant is the caller's tenant. It is nil for the admin and for an installation-wide key.
	Tenant *registry.Tenant
	Scopes []pb.Scope

	key       *registry.Key     // The key that the caller presented, or that issued its token.
	tokenKind storedpb.PassKind // The kind of token that the caller presented, if any.
	expires   time.Time
	sessionID string // Identifies a console session, so that it can be revoked.
	// linkToken is the caller's token, if that is a session which is also its own console link.
	linkToken string
	// featureFlags are those of the console link that the caller's token is, or came from.
	featureFlags []string
}

// Can reports whether the caller has a scope, or one that includes it.
func (i Identity) Can(scope pb.Scope) bool {
	return i.Admin || slices.Contains(i.Scopes, scope) ||
		slices.Contains(i.Scopes, pb.Scope_SCOPE_MANAGE) &&
			(scope == pb.Scope_SCOPE_READ || scope == pb.Scope_SCOPE_HOOKS || scope == pb.Scope_SCOPE_POLL)
}

// IsInstallationWide reports whether the caller is the admin or an installation-wide key, and so has no tenant.
func (i Identity) IsInstallationWide() bool { return i.Admin || i.key != nil && i.Tenant == nil }

// MayName reports whether the caller's scopes apply to the tenant with the given id.
func (i Identity) MayName(tenantID string) bool {
	if i.IsInstallationWide() {
		return i.Admin || tenantID != registry.AllTenants && tenantID != id.Operator
	}
	return i.Tenant != nil && i.Tenant.GetId() == tenantID
}

// MayRetrieve reports whether the caller may fetch a tenant's payload from a retrieve URL that needs a key. Any of the
// tenant's own keys may, and so may an installation-wide key that can read the tenant.
func (i Identity) MayRetrieve(tenant *registry.Tenant) bool {
	switch {
	case i.Admin:
		return true
	case i.KeyID() == "" || tenant == nil:
		return false
	case i.IsInstallationWide():
		return i.Can(pb.Scope_SCOPE_READ) && i.MayName(tenant.GetId())
	}
	return i.Tenant.UID == tenant.UID
}

// KeyID returns the id of the key that the caller presented. It is empty for the admin key and for a token.
func (i Identity) KeyID() string {
	if i.key == nil || i.tokenKind != noToken {
		return ""
	}
	return i.key.GetKey().GetId()
}

// MaySee reports whether the caller may see an event type. Feature flags hide a type only from a tenant's console
// session.
func (i Identity) MaySee(eventType *pb.EventType) bool {
	return i.Admin || i.tokenKind != session || len(eventType.GetFeatureFlags()) == 0 ||
		slices.ContainsFunc(eventType.GetFeatureFlags(), func(flag string) bool {
			return slices.Contains(i.featureFlags, flag)
		})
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
