package gateway

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

// httpError is an error with its HTTP status and gRPC code. Each group of routes writes it in its own format.
type httpError struct {
	status  int
	code    codes.Code
	message string
}

func (httpErr httpError) Error() string { return httpErr.message }

// toHTTPError converts a gRPC status from a service, or an API error from the gateway itself, to an httpError.
func toHTTPError(err error) httpError {
	if httpErr, ok := errors.AsType[httpError](err); ok {
		return httpErr
	}
	if own, ok := errors.AsType[*apierr.Error](err); ok {
		if own.Kind == apierr.KindTooLarge {
			return httpError{http.StatusRequestEntityTooLarge, codes.InvalidArgument, own.Error()}
		}
		return httpError{http.StatusBadRequest, codes.InvalidArgument, own.Error()}
	}
	s := status.Convert(err)
	httpErr := httpError{runtime.HTTPStatusFromCode(s.Code()), s.Code(), s.Message()}
	for _, detail := range s.Details() {
		if info, ok := detail.(*errdetails.ErrorInfo); ok && info.GetReason() == apierr.ReasonTooLarge {
			httpErr.status = http.StatusRequestEntityTooLarge
		}
	}
	return httpErr
}

// writeHeader writes the status, together with the headers that tell the client how to authenticate or when to retry.
func (httpErr httpError) writeHeader(w http.ResponseWriter, contentType, challenge string) {
	switch httpErr.status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", challenge)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	case http.StatusRequestEntityTooLarge, http.StatusRequestTimeout:
		w.Header().Set("Connection", "close") // Otherwise the server would read the rest of the body.
	}
	w.Header().Set("Content-Type", contentType)
	w.WriteHeader(httpErr.status)
}

const (
	basicChallenge  = `Basic realm="Ringback", charset="UTF-8"`
	bearerChallenge = `Bearer realm="Ringback"`
)

// writeJSONError writes an error response for the REST API.
func writeJSONError(w http.ResponseWriter, err error) {
	httpErr := toHTTPError(err)
	if httpErr.code == codes.NotFound && strings.HasSuffix(httpErr.message, " not found") {
		// The services leave this advice to each client, because the CLI names its own commands instead.
		httpErr.message += ": check the id, and any tenant in the path"
	}
	httpErr.writeHeader(w, jsonType, bearerChallenge)
	_ = encodeJSON(w, httpErr.body())
}

// errorBody is the JSON form of google.rpc.Status.
type errorBody struct {
	Code    codes.Code `json:"code"`
	Message string     `json:"message"`
	Details [0]string  `json:"details"`
}

func (httpErr httpError) body() errorBody {
	return errorBody{Code: httpErr.code, Message: httpErr.message}
}

// writeTextError writes a plain-text error response, for the Crossref routes and retrieve URLs.
func writeTextError(w http.ResponseWriter, err error) {
	httpErr := toHTTPError(err)
	httpErr.writeHeader(w, textType, basicChallenge)
	_, _ = w.Write([]byte(httpErr.message + "\n"))
}

// checkMethod reports whether r has one of the given methods. If it does not, checkMethod responds with 405.
func checkMethod(w http.ResponseWriter, r *http.Request, methods ...string) bool {
	if slices.Contains(methods, r.Method) {
		return true
	}
	w.Header().Set("Allow", strings.Join(methods, ", "))
	http.Error(w, "use "+strings.Join(methods, " or "), http.StatusMethodNotAllowed)
	return false
}
