// Package gateway serves all inbound HTTP: the REST API, the Svix-, Crossref- and ORCID-compatible routes, retrieve
// URLs (from which receivers download payloads) and the web console. Package app runs it.
//
// The gateway has no state. It translates each request into gRPC calls to the ingest and query services and forwards
// the caller's credentials, which those services check. It protects itself with limits on body size (input.go),
// buffered memory (budget.go) and slow clients (server.go).
//
// The gateway never logs a URL or a form, because those of the Crossref and ORCID routes contain passwords and tokens.
package gateway

import (
	"io"
	"log/slog"
	"net/http"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"

	"github.com/ringback-dev/ringback/proto/openapi"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/gateway/console"
	"github.com/ringback-dev/ringback/services/gateway/svix"
)

// Config holds the gateway's dependencies and settings.
type Config struct {
	Ingest, Query grpc.ClientConnInterface
	PublicURL     string // The base URL at which clients reach the gateway.
	Portal        console.Portal
	Logger        *slog.Logger
	Panics        prometheus.Counter // Counts the panics that were recovered in requests.
}

// New returns the handler for all routes. Serve it with NewServer.
func New(config Config) http.Handler {
	ingest, query := backend{config.Ingest}, backend{config.Query}
	hooks, callbacks := pb.NewHookServiceClient(ingest), pb.NewCallbackServiceClient(query)
	routes := &router{
		rest:     withBodyBudget(newREST(ingest, query)),
		svix:     withBodyBudget(newSvix(ingest, query, config.Logger)),
		crossref: withBodyBudget(crossrefRoutes{hooks, callbacks}),
		retrieve: retrieveRoute{callbacks},
		token:    tokenRoute{hooks},
		orcid:    orcidRoutes{hooks, strings.TrimSuffix(config.PublicURL, "/")},
		console: console.New(console.Config{
			Ingest: config.Ingest, Query: config.Query, PublicURL: config.PublicURL, Logger: config.Logger,
			Portal: config.Portal,
		}),
	}
	return recoverPanics(routes, config.Logger, config.Panics)
}

// router picks the handler for a request. http.ServeMux cannot be used, because it cleans paths and the ORCID routes
// have a URL inside their path.
type router struct {
	rest, svix, crossref, retrieve, token, orcid, console http.Handler
}

func (rt *router) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	rt.find(r).ServeHTTP(w, r)
}

func (rt *router) find(r *http.Request) http.Handler {
	switch path := r.URL.Path; {
	case path == "/openapi.json":
		return http.HandlerFunc(serveOpenAPI)
	case strings.HasPrefix(path, "/v1/"):
		return rt.rest
	case svix.Handles(path):
		return rt.svix
	case strings.HasPrefix(path, crossrefPrefix):
		return rt.crossref
	case strings.HasPrefix(path, "/notification/retrieve/"), strings.HasPrefix(path, "/retrieve/"):
		return rt.retrieve
	case path == "/oauth/token":
		return rt.token
	case isHookPath(r.URL):
		return rt.orcid
	}
	return rt.console
}

func serveOpenAPI(w http.ResponseWriter, r *http.Request) {
	if checkMethod(w, r, http.MethodGet, http.MethodHead) {
		w.Header().Set("Content-Type", jsonType)
		_, _ = io.WriteString(w, openapi.Document)
	}
}
