package auth

import (
	"context"
	"crypto/sha256"
	"time"

	"google.golang.org/grpc"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// recheckInterval is how often the credentials of an open stream are checked again.
const recheckInterval = 400 * time.Millisecond

// A Guard authenticates each call and enforces the access rule of its RPC.
type Guard struct {
	registry     *registry.Registry
	adminKey     [sha256.Size]byte
	rules        map[string]rule
	loginLimiter *loginLimiter
}

// NewGuard returns a Guard that accepts the registry's keys and the admin key.
func NewGuard(r *registry.Registry, adminKey secret.Text) *Guard {
	return &Guard{
		registry: r, adminKey: sha256.Sum256([]byte(adminKey)), rules: rules(), loginLimiter: newLoginLimiter(),
	}
}

// NeedsCredentials reports whether the method rejects calls that have no credentials.
func (g *Guard) NeedsCredentials(method string) bool {
	rule, known := g.rules[method]
	return known && rule.allows != nil
}

// begin authenticates the caller and applies the method's rule. It runs before the request is read.
func (g *Guard) begin(ctx context.Context, method string) (*call, error) {
	rule, known := g.rules[method]
	if !known {
		return nil, apierr.Denied("%s has no access rule", method)
	}
	c := &call{guard: g, rule: rule}
	if rule.allows == nil {
		return c, nil
	}
	var err error
	c.caller, err = g.identify(ctx)
	if err != nil {
		return nil, err
	}
	c.tenant = c.caller.Tenant
	return c, rule.allows(c.caller)
}

// A tenantRequest is one that names a tenant.
type tenantRequest interface{ GetTenantId() string }

// authorizeTenant checks that the caller may act on the tenant that the request names, and sets c.tenant.
func (c *call) authorizeTenant(ctx context.Context, request any) error {
	named, ok := request.(tenantRequest)
	if !ok {
		return nil
	}
	tenantID, tenants := named.GetTenantId(), c.guard.registry
	switch {
	case tenantID == "":
		return apierr.Invalid("tenant_id", "is required")
	case !c.caller.MayName(tenantID) && c.caller.IsInstallationWide():
		return apierr.Denied(`tenant_id: %q needs the admin key, or a key with the scope "admin": `+
			"name a customer's tenant, or use another key", tenantID)
	case !c.caller.MayName(tenantID):
		return apierr.Denied("tenant_id: this key belongs to the tenant %q: "+
			"name that tenant, or use another key", c.caller.Tenant.GetId())
	case !c.caller.IsInstallationWide():
		return nil
	case tenantID == registry.AllTenants && !c.rule.allTenants:
		return apierr.Invalid("tenant_id", `this call needs one tenant, not "-": give the tenant's id`)
	case tenantID == registry.AllTenants:
		c.tenant = registry.System()
		return nil
	}
	if err := tenants.Sync(ctx); err != nil {
		return err
	}
	c.tenant = tenants.Tenant(tenantID)
	if c.tenant == nil && c.rule.deleted {
		c.tenant = &registry.Tenant{Tenant: &pb.Tenant{Id: tenantID}}
	} else if c.tenant == nil {
		return apierr.NotFound("tenant", tenantID)
	}
	return nil
}

// Unary authorizes and runs a unary call. The request is read only after the caller has been authorized, so an
// unauthorized caller can neither use memory with it nor occupy a slot by sending it slowly.
func (g *Guard) Unary(
	ctx context.Context, method string, handle grpc.MethodHandler, service any, read func(Identity, any) error,
) (any, error) {
	c, err := g.begin(ctx, method)
	if err != nil {
		return nil, err
	}
	return handle(service, context.WithValue(ctx, callKey{}, c), func(request any) error {
		if err := read(c.caller, request); err != nil {
			return err
		}
		return c.authorizeTenant(ctx, request)
	}, nil)
}

// Stream is a grpc.StreamServerInterceptor that authorizes a streaming call. It cancels the stream's context when the
// caller's key is deleted or its token expires.
func (g *Guard) Stream(
	server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler,
) error {
	c, err := g.begin(stream.Context(), info.FullMethod)
	if err != nil {
		return err
	}
	ctx, end := context.WithCancelCause(context.WithValue(stream.Context(), callKey{}, c))
	defer end(nil)
	go func() {
		for broker.Sleep(ctx, recheckInterval) {
			if !g.isStillValid(c.caller) {
				end(apierr.Unauthenticated(
					"the key has been deleted, or the session is over: use another key, or sign in again"))
			}
		}
	}()
	err = handle(server, &guardedStream{ServerStream: stream, ctx: ctx, call: c})
	if cause := context.Cause(ctx); apierr.Is(cause, apierr.KindUnauthenticated) {
		return cause
	}
	return err
}

// isStillValid reports whether an identity has not expired or been revoked, and its key and tenant still exist.
func (g *Guard) isStillValid(i Identity) bool {
	return (i.expires.IsZero() || time.Now().Before(i.expires)) &&
		!g.registry.IsSessionRevoked(i.sessionID) &&
		(i.key == nil || g.registry.KeyByUID(id.UID(i.key.GetUid())) != nil) &&
		(i.Tenant == nil || !g.registry.IsDeleted(i.Tenant.UID))
}

// A guardedStream checks the tenant that the first message of a stream names.
type guardedStream struct {
	grpc.ServerStream
	ctx           context.Context
	call          *call
	tenantChecked bool
}

func (s *guardedStream) Context() context.Context { return s.ctx }

func (s *guardedStream) RecvMsg(request any) error {
	if err := s.ServerStream.RecvMsg(request); err != nil || s.tenantChecked {
		return err
	}
	s.tenantChecked = true
	return s.call.authorizeTenant(s.ctx, request)
}
