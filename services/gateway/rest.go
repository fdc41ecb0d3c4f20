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

// restRoutes serves the REST routes that proto/rest.yaml defines.
type restRoutes struct {
	ingest pb.IngestServiceClient
	admin  pb.AdminServiceClient
	query  pb.QueryServiceClient
}

// restHandler either writes a response or returns the error to send. path holds the path parameters.
type restHandler func(w http.ResponseWriter, r *http.Request, path map[string]string) error

// newREST returns the handler for the REST API. It tries the custom routes, which handle raw bodies and streams, before
// the generated ones. A mux tries the route that was added last first, so Publish is matched first.
func newREST(ingest, query backend) http.Handler {
	routes := restRoutes{
		pb.NewIngestServiceClient(ingest), pb.NewAdminServiceClient(ingest), pb.NewQueryServiceClient(query),
	}
	rest := newMux(writeRoutingError, runtime.WithMiddlewares(routes.prepare))
	custom := newMux(func(w http.ResponseWriter, r *http.Request, _ int) { rest.ServeHTTP(w, r) })
	const tenant = "/v1/tenants/{tenant_id}"
	if err := errors.Join(
		generated.RegisterAdminServiceHandlerClient(context.Background(), rest, routes.admin),
		generated.RegisterIngestServiceHandlerClient(context.Background(), rest, routes.ingest),
		generated.RegisterQueryServiceHandlerClient(context.Background(), rest, routes.query),
		custom.HandlePath(http.MethodGet, tenant+"/attempts:watch", wrapREST(routes.watch)),
		custom.HandlePath(http.MethodGet, tenant+"/events/{id}/payload", wrapREST(routes.getPayload)),
		custom.HandlePath(http.MethodPost, "/v1/backups", wrapREST(routes.backup)),
		custom.HandlePath(http.MethodPost, tenant+"/payloads", wrapREST(routes.upload)),
		custom.HandlePath(http.MethodPost, tenant+"/events", wrapREST(routes.publish)),
	); err != nil {
		panic(err) // Only a mistyped pattern fails.
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header[declaredType] = r.Header["Content-Type"]
		delete(r.Header, "Content-Type")
		custom.ServeHTTP(w, r)
	})
}

// declaredType is the header to which a request's Content-Type is moved. If the muxes saw the Content-Type, they would
// parse form bodies themselves and log an error for each type that they cannot parse.
const declaredType = "Declared-Content-Type"

func newMux(
	noRoute func(w http.ResponseWriter, r *http.Request, status int), more ...runtime.ServeMuxOption,
) *runtime.ServeMux {
	return runtime.NewServeMux(append(more,
		runtime.WithMarshalerOption(runtime.MIMEWildcard, new(marshaler)),
		runtime.WithUnescapingMode(runtime.UnescapingModeAllExceptReserved), // An id may hold %2F.
		runtime.WithDisablePathLengthFallback(),                             // A POST from `curl -d` is never a GET.
		runtime.WithIncomingHeaderMatcher(func(string) (string, bool) { return "", false }),
		runtime.WithErrorHandler(func(
			_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, _ *http.Request,
			err error,
		) {
			writeJSONError(w, err)
		}),
		runtime.WithRoutingErrorHandler(func(
			_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, r *http.Request,
			status int,
		) {
			noRoute(w, r, status)
		}),
	)...)
}

func writeRoutingError(w http.ResponseWriter, r *http.Request, status int) {
	if status == http.StatusMethodNotAllowed {
		writeJSONError(w, httpError{
			status, codes.Unimplemented, "this route does not take " + r.Method + ": see /openapi.json",
		})
		return
	}
	writeJSONError(w, httpError{http.StatusNotFound, codes.NotFound, "there is no such route: see /openapi.json"})
}

// wrapREST adds what all REST routes share: it rejects a request without credentials before the body is read, validates
// the path, and writes the handler's error.
func wrapREST(handle restHandler) runtime.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request, path map[string]string) {
		w.Header().Set("Cache-Control", "no-store")
		var err error
		switch {
		case !isValidMetadata(r.Header.Get("Authorization")):
			err = httpError{
				http.StatusUnauthorized, codes.Unauthenticated,
				"send a key, as `Authorization: Bearer SECRET` or as Basic id:secret",
			}
		case !utf8.ValidString(r.URL.Path):
			err = apierr.Invalid("", "the path is not UTF-8: percent-encode the UTF-8 bytes of each id")
		default:
			err = handle(w, r, path)
		}
		if err != nil {
			writeJSONError(w, err)
		}
	}
}

func restContext(r *http.Request) context.Context {
	return callContext(r, r.Header.Get("Authorization"))
}

// prepare is middleware that reads the query and the body before a generated handler can. The generated code has no
// size limit, ignores unknown parameters and accepts only one format for each value.
func (routes restRoutes) prepare(next runtime.HandlerFunc) runtime.HandlerFunc {
	return wrapREST(func(w http.ResponseWriter, r *http.Request, path map[string]string) error {
		query, err := parseQuery(r.URL.RawQuery)
		if err != nil {
			return err
		}
		body, err := routes.readJSON(r)
		if err != nil {
			return err
		}
		data := callData{metadataOf(r, r.Header.Get("Authorization")), query}
		r = r.Clone(context.WithValue(r.Context(), callKey{}, data))
		r.URL.RawQuery, r.Body = "", io.NopCloser(bytes.NewReader(body))
		next(w, r, path)
		return nil
	})
}

// read returns the request body. Before it buffers a large body, it checks that the caller has a valid key and, if
// needsPublish is set, that the key may publish.
func (routes restRoutes) read(r *http.Request, limit bodyLimit, needsPublish bool) ([]byte, error) {
	large := r.ContentLength > chunkSize && r.ContentLength <= limit.bytes
	if r.ContentLength < 0 {
		ahead := bufio.NewReaderSize(r.Body, chunkSize+1)
		_, err := ahead.Peek(chunkSize + 1)
		large = err == nil
		if !large && !errors.Is(err, io.EOF) {
			return nil, limit.classifyError(err)
		}
		r = r.WithContext(r.Context())
		r.Body = io.NopCloser(ahead)
	}
	if large {
		caller, err := routes.admin.GetCaller(restContext(r), new(pb.GetCallerRequest))
		if err != nil {
			return nil, err
		}
		if needsPublish && !caller.GetAdmin() && !slices.Contains(caller.GetScopes(), pb.Scope_SCOPE_PUBLISH) {
			return nil, httpError{http.StatusForbidden, codes.PermissionDenied, `this call needs a key with the scope "publish"`}
		}
	}
	return limit.read(r)
}

func (routes restRoutes) readJSON(r *http.Request) ([]byte, error) {
	limit := bodyLimit{"body", "1 MiB", 1 << 20}
	batch := strings.HasSuffix(r.URL.Path, "/events:batch")
	if batch {
		limit = bodyLimit{"events", "16 MiB, or 24 MiB as JSON", 24 << 20}
	}
	body, err := routes.read(r, limit, batch)
	if err != nil {
		return nil, err
	}
	body, err = lenient.Text(body)
	if err != nil {
		return nil, apierr.Invalid("body", "%v", err)
	}
	// An empty PUT body is most likely a mistake, such as an empty file, and must not erase the stored entry.
	if r.Method == http.MethodPut && len(bytes.TrimSpace(body)) == 0 {
		return nil, apierr.Invalid("body", "is empty: send {} for an entry with nothing in it")
	}
	return body, nil
}
