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

// A refusal is an error in HTTP's terms. Each family of routes has its own way of writing one.
type refusal struct {
	status  int
	code    codes.Code
	message string
}

func (f refusal) Error() string { return f.message }

// refusalOf takes a service's status, or the gateway's own problem with a request.
func refusalOf(err error) refusal {
	if f, ok := errors.AsType[refusal](err); ok {
		return f
	}
	if own, ok := errors.AsType[*apierr.Error](err); ok {
		if own.Kind == apierr.KindTooLarge {
			return refusal{http.StatusRequestEntityTooLarge, codes.InvalidArgument, own.Error()}
		}
		return refusal{http.StatusBadRequest, codes.InvalidArgument, own.Error()}
	}
	s := status.Convert(err)
	f := refusal{runtime.HTTPStatusFromCode(s.Code()), s.Code(), s.Message()}
	for _, detail := range s.Details() {
		if info, ok := detail.(*errdetails.ErrorInfo); ok && info.GetReason() == apierr.ReasonTooLarge {
			f.status = http.StatusRequestEntityTooLarge
		}
	}
	return f
}

// writeHeader sends the status, with the headers that tell a client what to do about it.
func (f refusal) writeHeader(w http.ResponseWriter, contentType, challenge string) {
	switch f.status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", challenge)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	case http.StatusRequestEntityTooLarge, http.StatusRequestTimeout:
		w.Header().Set("Connection", "close") // Or the server would read on.
	}
	w.Header().Set("Content-Type", contentType)
	w.WriteHeader(f.status)
}

const (
	basicChallenge  = `Basic realm="Ringback", charset="UTF-8"`
	bearerChallenge = `Bearer realm="Ringback"`
)

// writeJSONError answers a REST call.
func writeJSONError(w http.ResponseWriter, err error) {
	f := refusalOf(err)
	f.writeHeader(w, jsonType, bearerChallenge)
	_ = encodeJSON(w, f.body())
}

// An errorBody is a google.rpc.Status.
type errorBody struct {
	Code    codes.Code `json:"code"`
	Message string     `json:"message"`
	Details [0]string  `json:"details"`
}

func (f refusal) body() errorBody { return errorBody{Code: f.code, Message: f.message} }

// writeTextError answers the Crossref routes and retrieve URLs.
func writeTextError(w http.ResponseWriter, err error) {
	f := refusalOf(err)
	f.writeHeader(w, textType, basicChallenge)
	_, _ = w.Write([]byte(f.message + "\n"))
}

// allowed answers 405, unless the request has one of these methods.
func allowed(w http.ResponseWriter, r *http.Request, methods ...string) bool {
	if slices.Contains(methods, r.Method) {
		return true
	}
	w.Header().Set("Allow", strings.Join(methods, ", "))
	http.Error(w, "use "+strings.Join(methods, " or "), http.StatusMethodNotAllowed)
	return false
}
