// Package gateway serves all inbound HTTP: REST, the Crossref and ORCID routes, retrieve URLs and the console.
// It is only a gRPC client of ingest and query, and passes the caller's credentials on without judging them.
//
// Nothing here logs a URL or a form, since those of the Crossref and ORCID routes hold passwords and tokens.
package gateway

import (
	"io"
	"log/slog"
	"net/http"
	"strings"

	"google.golang.org/grpc"

	"github.com/ringback-dev/ringback/proto/openapi"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/gateway/console"
)

// Config is what the gateway needs.
type Config struct {
	Ingest, Query grpc.ClientConnInterface
	PublicURL     string // Where callers find the gateway.
	Logger        *slog.Logger
}

// New is the handler of every route. Serve it with NewServer.
func New(config Config) http.Handler {
	ingest, query := backend{config.Ingest}, backend{config.Query}
	hooks, callbacks := pb.NewHookServiceClient(ingest), pb.NewCallbackServiceClient(query)
	return &router{
		rest:     budgeted(newREST(ingest, query)),
		crossref: budgeted(crossrefRoutes{hooks, callbacks}),
		retrieve: retrieveRoute{callbacks},
		token:    tokenRoute{hooks},
		orcid:    orcidRoutes{hooks, strings.TrimSuffix(config.PublicURL, "/")},
		console:  console.New(console.Config{Ingest: config.Ingest, Query: config.Query, PublicURL: config.PublicURL, Logger: config.Logger}),
	}
}

// A router is not an http.ServeMux, because that cleans paths, and an ORCID route has a URL in its path.
type router struct {
	rest, crossref, retrieve, token, orcid, console http.Handler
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
	if allowed(w, r, http.MethodGet, http.MethodHead) {
		w.Header().Set("Content-Type", jsonType)
		_, _ = io.WriteString(w, openapi.Document)
	}
}
