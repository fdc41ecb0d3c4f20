// Package console serves the web console, in which operators and tenants manage endpoints and inspect deliveries.
// Package gateway mounts it.
//
// Pages are rendered on the server from the templates directory. The console is a gRPC client and keeps no state, so
// any replica can serve any request. It makes no access decisions: each call carries the user's session token, which
// the ingest and query services check.
package console

import (
	"embed"
	"html/template"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync"

	"google.golang.org/grpc"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

//go:embed templates static
var files embed.FS

// Config holds the console's dependencies and settings.
type Config struct {
	Ingest, Query grpc.ClientConnInterface
	// PublicURL is the base URL at which browsers reach the gateway. Its path is the prefix of every link. If it is
	// an HTTPS URL, the session cookie is marked Secure.
	PublicURL string
	Portal    Portal
	Logger    *slog.Logger
}

type console struct {
	admin  pb.AdminServiceClient
	ingest pb.IngestServiceClient
	query  pb.QueryServiceClient
	log    *slog.Logger
	portal Portal
	base   string
	secure bool
	pages  func() map[string]*template.Template // Parsed on first use, because they take megabytes.
}

// New returns the handler for `/` and for everything below `/console/`.
//
// Tenants and ids are passed in the query string, because a browser would rewrite an id such as `..` in a path.
func New(config Config) http.Handler {
	c := &console{
		admin:  pb.NewAdminServiceClient(config.Ingest),
		ingest: pb.NewIngestServiceClient(config.Ingest),
		query:  pb.NewQueryServiceClient(config.Query),
		log:    config.Logger,
		portal: config.Portal,
	}
	var origin string
	if public, err := url.Parse(config.PublicURL); err == nil {
		origin = public.Scheme + "://" + public.Host
		c.base, c.secure = strings.TrimRight(public.EscapedPath(), "/"), public.Scheme == "https"
	}
	c.pages = sync.OnceValue(c.parsePages)

	mux := http.NewServeMux()
	mux.HandleFunc("GET /console/static/{file}", c.serveStatic)
	mux.Handle("GET /console/enter", c.public(c.enter))
	mux.Handle("POST /console/sign-in", c.public(c.signIn))
	for pattern, handle := range map[string]handler{
		"GET /{$}":                       c.overview,
		"GET /console/{$}":               c.overview,
		"GET /console/sign-in":           c.home,
		"POST /console/sign-out":         c.signOut,
		"GET /console/tenants":           c.listTenants,
		"POST /console/tenants":          c.createTenant,
		"POST /console/tenant/metadata":  c.saveTenantMetadata,
		"GET /console/endpoints":         c.listEndpoints,
		"GET /console/endpoints/new":     c.newEndpoint,
		"POST /console/endpoints/new":    c.createEndpoint,
		"GET /console/endpoint":          c.showEndpoint,
		"GET /console/endpoint/edit":     c.editEndpoint,
		"POST /console/endpoint/edit":    c.updateEndpoint,
		"POST /console/endpoint/reveal":  c.revealSecret,
		"POST /console/endpoint/rotate":  c.rotateSecret,
		"POST /console/endpoint/test":    c.testEndpoint,
		"POST /console/endpoint/pause":   c.pauseEndpoint,
		"POST /console/endpoint/resume":  c.resumeEndpoint,
		"POST /console/endpoint/replay":  c.replayEndpoint,
		"POST /console/endpoint/delete":  c.deleteEndpoint,
		"GET /console/recover":           c.showRecovery,
		"POST /console/recover":          c.startRecovery,
		"GET /console/deliveries":        c.listDeliveries,
		"GET /console/delivery":          c.showDelivery,
		"POST /console/delivery/retry":   c.retryDelivery,
		"POST /console/delivery/cancel":  c.cancelDelivery,
		"GET /console/endpoint/attempts": c.listAttempts,
		"GET /console/events":            c.listEvents,
		"GET /console/event":             c.showEvent,
		"GET /console/catalogue":         c.showCatalogue,
		"GET /console/payload":           c.downloadPayload,

		"GET /console/endpoint/transform":            c.editTransform,
		"POST /console/endpoint/transform":           c.submitTransform,
		"POST /console/endpoint/cancel-unsubscribed": c.cancelUnsubscribed,

		"/": c.notFound,
	} {
		mux.Handle(pattern, c.signedIn(handle))
	}
	return protect(mux, origin)
}

// link returns the URL of a page, such as "endpoints". pairs holds alternating query names and values. Empty values are
// omitted.
func (c *console) link(page string, pairs ...string) string {
	address := c.base + "/"
	if page != "" {
		address += "console/" + page
	}
	query := url.Values{}
	for i := 0; i+1 < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			query.Set(pairs[i], pairs[i+1])
		}
	}
	if len(query) > 0 {
		address += "?" + query.Encode()
	}
	return address
}
