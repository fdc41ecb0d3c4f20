// Package auth decides who is calling, and whether they may.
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

// An Identity is who made a call. The zero value is nobody.
type Identity struct {
	Admin bool
	// Tenant is the caller's own, unless it is the admin.
	Tenant *registry.Tenant
	Scopes []pb.Scope

	key     *registry.Key     // That it is, or that its token dies with.
	pass    storedpb.PassKind // Of its token, if it came with one.
	expires time.Time
}

// Can reports whether the caller has a scope, or one that includes it.
func (i Identity) Can(scope pb.Scope) bool {
	return i.Admin || slices.Contains(i.Scopes, scope) ||
		slices.Contains(i.Scopes, pb.Scope_SCOPE_MANAGE) && (scope == pb.Scope_SCOPE_READ || scope == pb.Scope_SCOPE_HOOKS)
}

// IsKeyOf reports whether the caller came with one of a tenant's keys itself, and not with a token.
func (i Identity) IsKeyOf(tenant id.UID) bool {
	return i.key != nil && i.pass == storedpb.PassKind_PASS_KIND_UNSPECIFIED && i.Tenant.UID == tenant
}

// Actor names the caller in the trail.
func (i Identity) Actor() string {
	actor := "admin"
	if i.key != nil {
		actor = "key:" + i.key.GetKey().GetId()
	}
	if i.pass == storedpb.PassKind_PASS_KIND_CONSOLE_SESSION && !i.Admin {
		return "console:" + actor // A visitor, by a link that this actor made.
	}
	return actor
}

// A call is what the guard knows of one RPC.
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

// Caller is who made the call. In RetrievePayload, which needs no key, it is nobody: see Identify.
func Caller(ctx context.Context) Identity { return callOf(ctx).caller }

// Tenant is the tenant that the request names, or the caller's own if it has no such field. For `-` it is
// registry.System. In a stream it is known once the first message has been received.
func Tenant(ctx context.Context) *registry.Tenant { return callOf(ctx).tenant }

// Identify checks the credentials of a call that did not need any.
func Identify(ctx context.Context) (Identity, error) { return callOf(ctx).guard.identify(ctx) }
