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

// A visit is one request. Templates see its exported part.
type visit struct {
	Caller *pb.Caller // Nil until the visitor has signed in.
	Tenant string     // Whose things are shown, or allTenants.

	w       http.ResponseWriter
	r       *http.Request
	ctx     context.Context // Carries the session to the services.
	session string
}

// A handler answers a visit. If it returns an error it has written nothing, and the error becomes the page.
type handler func(*visit) error

func (c *console) anyone(handle handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), pageTimeout)
		defer cancel()
		v := &visit{w: w, r: r, ctx: forwarded(ctx, r)}
		if err := handle(v); err != nil {
			c.fail(v, err)
		}
	})
}

func (c *console) signedIn(handle handler) http.Handler {
	return c.anyone(func(v *visit) error {
		cookie, err := v.r.Cookie(cookieName)
		if err != nil {
			return c.askToSignIn(v)
		}
		v.session, v.ctx = cookie.Value, withBearer(v.ctx, cookie.Value)
		if v.Caller, err = c.admin.GetCaller(v.ctx, &pb.GetCallerRequest{}); err != nil {
			return err
		}
		v.Tenant = cmp.Or(v.r.URL.Query().Get("tenant"), v.Caller.GetTenantId(), allTenants)

		reads := v.r.Method == http.MethodGet || v.r.Method == http.MethodHead
		if !reads && !hmac.Equal([]byte(v.r.PostFormValue("form_token")), []byte(v.FormToken())) {
			return status.Error(codes.PermissionDenied, "this form is out of date: go back, load the page again and send it once more")
		}
		return handle(v)
	})
}

// forwarded tells the services who is calling, for their limit on failed logins.
func forwarded(ctx context.Context, r *http.Request) context.Context {
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	return metadata.NewOutgoingContext(ctx, metadata.Pairs("x-forwarded-for", host))
}

// withBearer adds credentials to calls. Text that gRPC cannot carry is nobody's key, and goes as no credentials.
func withBearer(ctx context.Context, token string) context.Context {
	if len(token) > 4096 || strings.ContainsFunc(token, func(r rune) bool { return r < ' ' || r > '~' }) {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+token)
}

func (v *visit) param(name string) string { return v.r.URL.Query().Get(name) }

func (v *visit) redirect(address string) error {
	v.w.Header().Set("Location", address)
	v.w.WriteHeader(http.StatusSeeOther)
	return nil
}

// FormToken goes in every form that changes something.
func (v *visit) FormToken() string { return formToken(v.session) }

// AllTenants reports whether the page shows every tenant's things together.
func (v *visit) AllTenants() bool { return v.Tenant == allTenants }

// Home is the tenant that the navigation stays in.
func (v *visit) Home() string { return cmp.Or(v.Caller.GetTenantId(), v.Tenant) }

// Section is the tab that the page belongs to.
func (v *visit) Section() string {
	switch page := strings.TrimPrefix(v.r.URL.Path, "/console"); {
	case page == "/":
		return "overview"
	case strings.HasPrefix(page, "/endpoint"):
		return "endpoints"
	case strings.HasPrefix(page, "/deliver"):
		return "deliveries"
	default:
		return strings.TrimPrefix(page, "/")
	}
}

// CanManage reports whether to offer the buttons that change things.
func (v *visit) CanManage() bool {
	return v.Caller.GetAdmin() || slices.Contains(v.Caller.GetScopes(), pb.Scope_SCOPE_MANAGE)
}

// Notice confirms the action that led here. The address only picks the sentence, so a link cannot put words on a page.
func (v *visit) Notice() string {
	return map[string]string{
		"created":   "The endpoint is ready. Send a test to see it work.",
		"choose":    "An endpoint belongs to a tenant. Choose one, or add one, first.",
		"saved":     "Saved. The next attempt uses the new settings.",
		"paused":    "Paused. Deliveries are held until you resume.",
		"resumed":   "Resumed. What was held is on its way.",
		"rotated":   "There is a new signing secret. Reveal it, and give it to the receiver.",
		"deleted":   "The endpoint is deleted, and what was pending is cancelled.",
		"tested":    "A test event was published to this endpoint.",
		"retried":   "One more attempt was asked for. It shows below as soon as it is made.",
		"cancelled": "The delivery is cancelled.",
	}[v.param("done")]
}
