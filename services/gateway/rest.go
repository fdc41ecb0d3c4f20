package gateway

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc/codes"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	generated "github.com/ringback-dev/ringback/services/gateway/internal/rest"
)

// restRoutes are those of proto/rest.yaml.
type restRoutes struct {
	ingest pb.IngestServiceClient
	admin  pb.AdminServiceClient
	query  pb.QueryServiceClient
}

// A restHandler writes the answer, or returns the error to write.
type restHandler func(w http.ResponseWriter, r *http.Request, path map[string]string) error

// newREST tries the few routes that are written by hand, Publish first, and then the generated ones.
func newREST(ingest, query backend) http.Handler {
	routes := restRoutes{pb.NewIngestServiceClient(ingest), pb.NewAdminServiceClient(ingest), pb.NewQueryServiceClient(query)}
	rest := newMux(refuseRoute, runtime.WithMiddlewares(routes.prepare))
	byHand := newMux(func(w http.ResponseWriter, r *http.Request, _ int) { rest.ServeHTTP(w, r) })
	const tenant = "/v1/tenants/{tenant_id}"
	if err := errors.Join(
		generated.RegisterAdminServiceHandlerClient(context.Background(), rest, routes.admin),
		generated.RegisterIngestServiceHandlerClient(context.Background(), rest, routes.ingest),
		generated.RegisterQueryServiceHandlerClient(context.Background(), rest, routes.query),
		byHand.HandlePath(http.MethodGet, tenant+"/attempts:watch", guarded(routes.watch)),
		byHand.HandlePath(http.MethodGet, tenant+"/events/{id}/payload", guarded(routes.getPayload)),
		byHand.HandlePath(http.MethodPost, tenant+"/payloads", guarded(routes.upload)),
		byHand.HandlePath(http.MethodPost, tenant+"/events", guarded(routes.publish)),
	); err != nil {
		panic(err) // Only a mistyped pattern fails.
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header[declaredType] = r.Header["Content-Type"]
		delete(r.Header, "Content-Type")
		byHand.ServeHTTP(w, r)
	})
}

// declaredType is where a request's Content-Type is kept from the muxes, which would read a form by it, and log an
// error for each one that they cannot parse.
const declaredType = "Declared-Content-Type"

func newMux(noRoute func(w http.ResponseWriter, r *http.Request, status int), more ...runtime.ServeMuxOption) *runtime.ServeMux {
	return runtime.NewServeMux(append(more,
		runtime.WithMarshalerOption(runtime.MIMEWildcard, new(marshaler)),
		runtime.WithUnescapingMode(runtime.UnescapingModeAllExceptReserved), // An id may hold %2F.
		runtime.WithDisablePathLengthFallback(),                             // A POST from `curl -d` is never a GET.
		runtime.WithIncomingHeaderMatcher(func(string) (string, bool) { return "", false }),
		runtime.WithErrorHandler(func(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, _ *http.Request, err error) {
			writeJSONError(w, err)
		}),
		runtime.WithRoutingErrorHandler(func(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, r *http.Request, status int) {
			noRoute(w, r, status)
		}),
	)...)
}

func refuseRoute(w http.ResponseWriter, r *http.Request, status int) {
	if status == http.StatusMethodNotAllowed {
		writeJSONError(w, refusal{status, codes.Unimplemented, "this route does not take " + r.Method + ": see /openapi.json"})
		return
	}
	writeJSONError(w, refusal{http.StatusNotFound, codes.NotFound, "there is no such route: see /openapi.json"})
}

// guarded does what every route begins and ends with. A call without credentials is refused before its body is read.
func guarded(handle restHandler) runtime.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request, path map[string]string) {
		w.Header().Set("Cache-Control", "no-store")
		var err error
		switch {
		case !fitsMetadata(r.Header.Get("Authorization")):
			err = refusal{http.StatusUnauthorized, codes.Unauthenticated, "send a key, as `Authorization: Bearer SECRET` or as Basic id:secret"}
		case !utf8.ValidString(r.URL.Path):
			err = apierr.Invalid("", "the path is not UTF-8")
		default:
			err = handle(w, r, path)
		}
		if err != nil {
			writeJSONError(w, err)
		}
	}
}

func restCall(r *http.Request) context.Context { return callAs(r, r.Header.Get("Authorization")) }

// prepare takes the query and the body out of a generated route's hands: its own reading has no limit, passes over
// unknown parameters, and knows one spelling of each value.
func (routes restRoutes) prepare(next runtime.HandlerFunc) runtime.HandlerFunc {
	return guarded(func(w http.ResponseWriter, r *http.Request, path map[string]string) error {
		query, err := parseQuery(r.URL.RawQuery)
		if err != nil {
			return err
		}
		body, err := routes.readJSON(r)
		if err != nil {
			return err
		}
		r = r.Clone(context.WithValue(r.Context(), callKey{}, call{metadataOf(r, r.Header.Get("Authorization")), query}))
		r.URL.RawQuery, r.Body = "", io.NopCloser(bytes.NewReader(body))
		next(w, r, path)
		return nil
	})
}

// read gives the memory for a long body only to a caller with a key, and for events only to one that may publish.
func (routes restRoutes) read(r *http.Request, most limit, events bool) ([]byte, error) {
	long := r.ContentLength > stride && r.ContentLength <= most.bytes
	if r.ContentLength < 0 {
		ahead := bufio.NewReaderSize(r.Body, stride+1)
		_, err := ahead.Peek(stride + 1)
		if long = err == nil; !long && !errors.Is(err, io.EOF) {
			return nil, most.explain(err)
		}
		r = r.WithContext(r.Context())
		r.Body = io.NopCloser(ahead)
	}
	if long {
		caller, err := routes.admin.GetCaller(restCall(r), new(pb.GetCallerRequest))
		if err != nil {
			return nil, err
		}
		if events && !caller.GetAdmin() && !slices.Contains(caller.GetScopes(), pb.Scope_SCOPE_PUBLISH) {
			return nil, refusal{http.StatusForbidden, codes.PermissionDenied, `this call needs a key with the scope "publish"`}
		}
	}
	return most.read(r)
}

func (routes restRoutes) readJSON(r *http.Request) ([]byte, error) {
	most := limit{"body", "1 MiB", 1 << 20}
	batch := strings.HasSuffix(r.URL.Path, "/events:batch")
	if batch {
		most = limit{"events", "16 MiB, or 24 MiB as JSON", 24 << 20}
	}
	body, err := routes.read(r, most, batch)
	if err != nil {
		return nil, err
	}
	if body, err = lenient.Text(body); err != nil {
		return nil, apierr.Invalid("body", "%v", err)
	}
	// Most likely a file that failed to be written, which must not wipe what is stored.
	if r.Method == http.MethodPut && len(bytes.TrimSpace(body)) == 0 {
		return nil, apierr.Invalid("body", "is empty: send {} for an entry with nothing in it")
	}
	return body, nil
}
