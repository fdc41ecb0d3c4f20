package console

import (
	"cmp"
	"context"
	"crypto/hmac"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	allTenants  = "-"
	pageTimeout = 30 * time.Second
)

// pageRequest holds the state of one console request. Templates use its exported fields and methods.
type pageRequest struct {
	Caller *pb.Caller // Nil until the user has signed in.
	Tenant string     // The tenant whose data is shown, or allTenants.
	Framed bool       // The page is shown in a frame.

	w       http.ResponseWriter
	r       *http.Request
	ctx     context.Context // Carries the session to the services.
	session string

	admin       pb.AdminServiceClient
	tenantNames map[string]string // The names that TenantName has looked up.
}

// handler serves one console request. If it returns an error, it must not have written anything, because the error is
// rendered as the page.
type handler func(*pageRequest) error

// public adapts a handler that needs no session.
func (c *console) public(handle handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), pageTimeout)
		defer cancel()
		req := &pageRequest{w: w, r: r, ctx: withClientIP(ctx, r), admin: c.admin, tenantNames: map[string]string{}}
		req.Framed = c.isFramed(r)
		if err := handle(req); err != nil {
			c.renderError(req, err)
		}
	})
}

// signedIn adapts a handler that needs a session. It also checks the CSRF token of every request that can change
// something.
func (c *console) signedIn(handle handler) http.Handler {
	return c.public(func(req *pageRequest) error {
		cookie, err := req.r.Cookie(req.cookieName())
		if err != nil {
			return c.askToSignIn(req)
		}
		req.session, req.ctx = cookie.Value, withBearer(req.ctx, cookie.Value)
		req.Caller, err = c.admin.GetCaller(req.ctx, &pb.GetCallerRequest{})
		if err != nil {
			return err
		}
		c.setFraming(req.w, !isOperator(req.Caller))
		req.Tenant = cmp.Or(req.r.URL.Query().Get("tenant"), req.Caller.GetTenantId(), allTenants)

		reads := req.r.Method == http.MethodGet || req.r.Method == http.MethodHead
		if !reads && !hmac.Equal([]byte(req.r.PostFormValue("form_token")), []byte(req.FormToken())) {
			return status.Error(codes.PermissionDenied,
				"this form is out of date: go back, load the page again and send it once more")
		}
		return handle(req)
	})
}

// withClientIP adds the client's address to outgoing calls. The services use it to limit failed logins.
func withClientIP(ctx context.Context, r *http.Request) context.Context {
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	return metadata.NewOutgoingContext(ctx, metadata.Pairs("x-forwarded-for", host))
}

// withBearer adds a bearer token to outgoing calls. A token that is not valid gRPC metadata cannot be a real key, so
// the calls are then made without credentials.
func withBearer(ctx context.Context, token string) context.Context {
	if len(token) > 4096 || strings.ContainsFunc(token, func(r rune) bool { return r < ' ' || r > '~' }) {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+token)
}

func (req *pageRequest) param(name string) string { return req.r.URL.Query().Get(name) }

func (req *pageRequest) redirect(address string) error {
	req.w.Header().Set("Location", address)
	req.w.WriteHeader(http.StatusSeeOther)
	return nil
}

// FormToken returns the CSRF token, which every form that changes something must include.
func (req *pageRequest) FormToken() string { return formToken(req.session) }

// AllTenants reports whether the page shows the data of all tenants.
func (req *pageRequest) AllTenants() bool { return req.Tenant == allTenants }

// Home returns the tenant that the navigation links point to.
func (req *pageRequest) Home() string { return cmp.Or(req.Caller.GetTenantId(), req.Tenant) }

// Section returns the navigation tab that the page belongs to.
func (req *pageRequest) Section() string {
	switch page := strings.TrimPrefix(req.r.URL.Path, "/console"); {
	case page == "/":
		return "overview"
	case strings.HasPrefix(page, "/endpoint"):
		return "endpoints"
	case strings.HasPrefix(page, "/deliver"):
		return "deliveries"
	case strings.HasPrefix(page, "/event"):
		return "events"
	default:
		return strings.TrimPrefix(page, "/")
	}
}

// CanManage reports whether to offer the buttons that change things.
func (req *pageRequest) CanManage() bool {
	return req.Caller.GetAdmin() || slices.Contains(req.Caller.GetScopes(), pb.Scope_SCOPE_MANAGE)
}

// Notice returns the confirmation of the action that redirected to this page. The URL only selects one of these fixed
// messages, so a crafted link cannot put its own text on a page.
func (req *pageRequest) Notice() string {
	return map[string]string{
		"created":   "The endpoint is ready. Send a test to see it work.",
		"choose":    "An endpoint belongs to a tenant. Choose one, or add one, first.",
		"saved":     "Saved. The next attempt uses the new settings.",
		"paused":    "Paused. Deliveries are held until you resume.",
		"resumed":   "Resumed. What was held is on its way.",
		"stopped":   "Paused. Deliveries are cancelled until you resume, and can then be recovered.",
		"restarted": "Resumed. Deliveries that were cancelled meanwhile can be recovered.",
		"metadata":  "The metadata is saved.",
		"rotated":   "There is a new signing secret. Reveal it, and give it to the receiver.",
		"deleted":   "The endpoint is deleted, and what was pending is cancelled.",
		"tested":    "A test event was published to this endpoint.",
		"retried":   "One more attempt was asked for. It shows below as soon as it is made.",
		"cancelled": "The delivery is cancelled.",

		"unsubscribed":        "Any pending deliveries of types that the endpoint no longer subscribes to are cancelled.",
		"unsubscribed-partly": "The backlog is long, and only part of it was checked. Choose Continue cancelling.",
	}[req.param("done")]
}
