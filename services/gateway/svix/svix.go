// Package svix serves the API of Svix's open-source server, so that Svix's client libraries work with Ringback. It has
// no state: it translates each request into calls to the gRPC API, which authenticate and authorize the caller.
//
// An application is a tenant, a message is an event, a uid is an alias, channels are subjects, and a portal token is a
// console session. docs/svix.md describes the mapping and the differences.
package svix

import (
	"context"
	"log/slog"
	"net/http"
	"path"
	"regexp"
	"strings"
	"unicode/utf8"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	prefix = "/api/v1"
	// MaxRequest is the size of the largest request body.
	MaxRequest = 2 << 20
)

// Config holds what the routes need from the gateway.
type Config struct {
	Ingest, Query grpc.ClientConnInterface
	// Context returns the context in which gRPC calls carry the request's credentials.
	Context func(*http.Request) context.Context
	// ReadBody reads a body of at most MaxRequest bytes.
	ReadBody func(*http.Request) ([]byte, error)
	// Classify returns the HTTP status and the message for an error of ReadBody or of a gRPC call.
	Classify func(error) (status int, message string)
	Logger   *slog.Logger
}

type server struct {
	Config
	admin                     pb.AdminServiceClient
	ingest                    pb.IngestServiceClient
	query                     pb.QueryServiceClient
	idempotency               pb.IdempotencyServiceClient
	ingestHealth, queryHealth grpc_health_v1.HealthClient

	ids  id.Source
	mux  *http.ServeMux
	name *regexp.Regexp // What uids, channels and the names of event types must match.
	paid *regexp.Regexp // The paths that only Svix's paid service has.
}

// A handler serves one operation.
type handler func(*call) (response, error)

// routes returns the operations that need a token. test/security reads this table.
func routes() map[string]handler {
	return map[string]handler{
		"GET /app":          (*call).listApps,
		"POST /app":         idempotent((*call).createApp),
		"GET /app/{app}":    inApp((*call).getApp),
		"PUT /app/{app}":    (*call).putApp,
		"PATCH /app/{app}":  inApp((*call).patchApp),
		"DELETE /app/{app}": inApp((*call).deleteApp),

		"GET /app/{app}/endpoint":                           inApp((*call).listEndpoints),
		"POST /app/{app}/endpoint":                          idempotent(inApp((*call).createEndpoint)),
		"GET /app/{app}/endpoint/{endpoint}":                inEndpoint((*call).getEndpoint),
		"PUT /app/{app}/endpoint/{endpoint}":                inApp((*call).putEndpoint),
		"PATCH /app/{app}/endpoint/{endpoint}":              inEndpoint((*call).patchEndpoint),
		"DELETE /app/{app}/endpoint/{endpoint}":             inEndpoint((*call).deleteEndpoint),
		"GET /app/{app}/endpoint/{endpoint}/secret":         inEndpoint((*call).getSecret),
		"POST /app/{app}/endpoint/{endpoint}/secret/rotate": idempotent(inEndpoint((*call).rotateSecret)),
		"GET /app/{app}/endpoint/{endpoint}/headers":        inEndpoint((*call).getHeaders),
		"PUT /app/{app}/endpoint/{endpoint}/headers":        inEndpoint((*call).setHeaders),
		"PATCH /app/{app}/endpoint/{endpoint}/headers":      inEndpoint((*call).setHeaders),
		"GET /app/{app}/endpoint/{endpoint}/stats":          inEndpoint((*call).getStats),
		"POST /app/{app}/endpoint/{endpoint}/recover":       idempotent(inEndpoint((*call).recoverEndpoint)),
		"POST /app/{app}/endpoint/{endpoint}/send-example":  idempotent(inEndpoint((*call).sendExample)),
		"GET /app/{app}/endpoint/{endpoint}/msg":            inEndpoint((*call).listEndpointMessages),

		"POST /app/{app}/msg":                                  (*call).createMessage, // Publishing is idempotent itself.
		"GET /app/{app}/msg":                                   inApp((*call).listMessages),
		"GET /app/{app}/msg/{msg}":                             inMessage((*call).getMessage),
		"DELETE /app/{app}/msg/{msg}/content":                  inMessage((*call).expungeMessage),
		"GET /app/{app}/msg/{msg}/endpoint":                    inMessage((*call).listMessageEndpoints),
		"POST /app/{app}/msg/{msg}/endpoint/{endpoint}/resend": idempotent(inMessage((*call).resend)),

		"GET /app/{app}/attempt/endpoint/{endpoint}":            inEndpoint((*call).listEndpointAttempts),
		"GET /app/{app}/attempt/msg/{msg}":                      inMessage((*call).listMessageAttempts),
		"GET /app/{app}/msg/{msg}/attempt":                      inMessage((*call).listMessageAttempts),
		"GET /app/{app}/msg/{msg}/endpoint/{endpoint}/attempt":  inMessage((*call).listMessageAttempts),
		"GET /app/{app}/msg/{msg}/attempt/{attempt}":            inMessage((*call).getAttempt),
		"DELETE /app/{app}/msg/{msg}/attempt/{attempt}/content": inMessage((*call).expungeAttempt),

		"GET /event-type":           (*call).listEventTypes,
		"POST /event-type":          idempotent((*call).createEventType),
		"GET /event-type/{name}":    (*call).getEventType,
		"PUT /event-type/{name}":    (*call).putEventType,
		"PATCH /event-type/{name}":  (*call).patchEventType,
		"DELETE /event-type/{name}": (*call).deleteEventType,

		"POST /auth/app-portal-access/{app}": idempotent((*call).createPortalAccess),
		"POST /auth/dashboard-access/{app}":  idempotent((*call).createPortalAccess),
		"POST /auth/logout":                  (*call).logout, // Its token cannot save or repeat a response afterwards.
		"POST /admin/redrive-dlq":            (*call).redrive,
	}
}

// Handles reports whether a path belongs to Svix's API.
func Handles(urlPath string) bool {
	return strings.HasPrefix(urlPath+"/", prefix+"/") || strings.HasPrefix(urlPath, "/ingest"+prefix+"/")
}

// New returns the handler for the paths that Handles accepts.
func New(config Config) http.Handler {
	s := &server{
		Config: config, mux: http.NewServeMux(),
		admin: pb.NewAdminServiceClient(config.Ingest), ingest: pb.NewIngestServiceClient(config.Ingest),
		query: pb.NewQueryServiceClient(config.Query), idempotency: pb.NewIdempotencyServiceClient(config.Ingest),
		ingestHealth: grpc_health_v1.NewHealthClient(config.Ingest),
		queryHealth:  grpc_health_v1.NewHealthClient(config.Query),
		name:         regexp.MustCompile(`^[A-Za-z0-9_.-]{1,256}$`),
		paid: regexp.MustCompile(`^/ingest/|^` + prefix + `/(` +
			`background-task|connector|environment|operational-webhook|stats|stream|event-type/import|` +
			`auth/(app|stream|stream-logout|stream-portal-access)|` +
			`app/[^/]+/(autoconfig|destination|integration|poller|msg/(bulk-expunge|expunge-all-contents|precheck)|` +
			`endpoint/[^/]+/(attempt-stats|bulk-replay|replay-missing|transformation)))(/|$)`),
	}
	add := func(route string, handle handler) {
		s.mux.HandleFunc(strings.Replace(route, " ", " "+prefix, 1), func(w http.ResponseWriter, r *http.Request) {
			s.serve(w, r, handle)
		})
	}
	for route, handle := range routes() {
		add(route, withToken(handle))
	}
	add("GET /health", (*call).health)
	add("GET /health/ping", func(*call) (response, error) { return noContent(nil) })
	return s
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	r = r.Clone(r.Context())
	r.URL.Path, r.URL.RawPath = strings.TrimSuffix(r.URL.Path, "/"), strings.TrimSuffix(r.URL.RawPath, "/")
	if s.hasRoute(r, r.Method) {
		s.mux.ServeHTTP(w, r)
		return
	}
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete} {
		if s.hasRoute(r, method) {
			allowed = append(allowed, method)
		}
	}
	failure := &apiError{status: http.StatusNotFound, code: "not_found", detail: "there is no such route: check the path"}
	switch {
	case s.paid.MatchString(r.URL.Path):
		failure = &apiError{status: http.StatusNotImplemented, code: "not_implemented",
			detail: "only Svix's paid service has this route: Ringback serves the API of its open-source server"}
	case allowed != nil:
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		failure = &apiError{status: http.StatusMethodNotAllowed, code: "method_not_allowed",
			detail: "this route does not take " + r.Method + ": use " + strings.Join(allowed, " or ")}
	}
	failure.response().write(w)
}

func (s *server) hasRoute(r *http.Request, method string) bool {
	probe := *r
	probe.Method = method
	_, pattern := s.mux.Handler(&probe)
	// The mux would redirect a path that is not clean, and the clients expect JSON.
	return pattern != "" && utf8.ValidString(r.URL.Path) && path.Clean(r.URL.Path) == r.URL.Path
}

func (s *server) serve(w http.ResponseWriter, r *http.Request, handle handler) {
	c := &call{server: s, ctx: s.Context(r), r: r, params: r.URL.Query(), events: map[string]*pb.Event{}}
	result, err := handle(c)
	if err != nil {
		result = c.toAPIError(err).response()
	}
	result.write(w)
}
