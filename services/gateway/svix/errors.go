package svix

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// An apiError is an error response in Svix's format.
type apiError struct {
	status       int
	code, detail string
	location     []string // The invalid field, if the status is 422.
}

func (e *apiError) Error() string { return e.detail }

func badRequest(code, format string, args ...any) *apiError {
	return &apiError{status: http.StatusBadRequest, code: code, detail: fmt.Sprintf(format, args...)}
}

func notFound(what, name string) *apiError {
	detail := fmt.Sprintf("%s %.100q not found", what, name)
	return &apiError{status: http.StatusNotFound, code: "not_found", detail: detail}
}

// invalid returns the error for a field of the body, given by a path with dots. An empty path means the whole body.
func invalid(field, format string, args ...any) *apiError {
	return &apiError{
		status: http.StatusUnprocessableEntity, detail: fmt.Sprintf(format, args...),
		location: strings.Split(strings.TrimSuffix("body."+field, "."), "."),
	}
}

func (e *apiError) response() response {
	type violation struct {
		Location []string `json:"loc"`
		Message  string   `json:"msg"`
		Type     string   `json:"type"`
	}
	var body []byte // Encoding strings cannot fail.
	if e.status == http.StatusUnprocessableEntity {
		body, _ = encode(map[string][]violation{"detail": {{e.location, e.detail, "value_error"}}})
	} else {
		body, _ = encode(map[string]string{"code": e.code, "detail": e.detail})
	}
	return response{e.status, body}
}

// toAPIError converts an error of a handler, which is usually a gRPC status.
func (s *server) toAPIError(err error) *apiError {
	if own, ok := errors.AsType[*apiError](err); ok {
		return own
	}
	if status.Code(err) == codes.Unimplemented {
		err = status.Error(codes.Unavailable, "a service of an earlier release is still running: finish the upgrade first")
	}
	httpStatus, message := s.Classify(err)
	if violation := fieldViolation(err); violation != nil {
		field := svixField(violation.GetField())
		message = field + ": " + violation.GetDescription()
		payloadTooLarge := httpStatus == http.StatusRequestEntityTooLarge && field == "payload"
		if status.Code(err) == codes.InvalidArgument && !payloadTooLarge {
			return invalid(field, "%s", violation.GetDescription())
		}
	}
	code := map[int]string{
		http.StatusUnauthorized:          "authentication_failed",
		http.StatusForbidden:             "insufficient access",
		http.StatusNotFound:              "not_found",
		http.StatusConflict:              "conflict",
		http.StatusRequestEntityTooLarge: "payload_too_large",
		http.StatusTooManyRequests:       "too_many_requests",
	}[httpStatus]
	return &apiError{status: httpStatus, code: cmp.Or(code, "generic_error"), detail: message}
}

func fieldViolation(err error) *errdetails.BadRequest_FieldViolation {
	for _, detail := range status.Convert(err).Details() {
		if request, ok := detail.(*errdetails.BadRequest); ok && len(request.GetFieldViolations()) > 0 {
			return request.GetFieldViolations()[0]
		}
	}
	return nil
}

// svixField returns Svix's name for a field of the gRPC API.
func svixField(native string) string {
	return cmp.Or(map[string]string{
		"alias": "uid", "subjects": "channels", "event_types": "eventTypes", "type": "eventType", "reference": "eventId",
		"body": "payload", "payload_id": "payload", "content_type": "payload", "event": "payload",
		"schema": "schemas", "schema_versions": "schemas", "feature_flags": "featureFlags", "from": "since",
	}[native], native)
}

func isNotFound(err error) bool { return status.Code(err) == codes.NotFound }
