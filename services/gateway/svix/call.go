package svix

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A call holds the state of one request.
type call struct {
	*server
	ctx    context.Context // Carries the credentials to the services.
	r      *http.Request
	params url.Values
	body   []byte

	// The resources that the path names, once they have been looked up.
	tenant   *pb.Tenant
	endpoint *pb.Endpoint
	event    *pb.Event

	events map[string]*pb.Event // The events that have been read for a list, by id.
}

// A response has a JSON body, or none.
type response struct {
	status int
	body   []byte
}

func reply[Body any](status int, body Body) (response, error) {
	data, err := encode(body)
	return response{status, data}, err
}

func noContent(err error) (response, error) { return response{status: http.StatusNoContent}, err }

// encode returns value as JSON without HTML escaping, so that the ampersands in URLs stay readable.
func encode[Value any](value Value) (json.RawMessage, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return nil, fmt.Errorf("encode response: %w", err)
	}
	return bytes.TrimSpace(text.Bytes()), nil
}

func (r response) write(w http.ResponseWriter) {
	w.Header().Set("Cache-Control", "no-store")
	if len(r.body) > 0 {
		w.Header().Set("Content-Type", "application/json")
	}
	switch r.status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Bearer realm="Ringback"`)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	case http.StatusRequestEntityTooLarge, http.StatusRequestTimeout:
		w.Header().Set("Connection", "close") // Otherwise the server would read the rest of the body.
	}
	w.WriteHeader(r.status)
	_, _ = w.Write(r.body)
}

// withToken rejects a request without credentials, and reads the body of any other.
func withToken(handle handler) handler {
	return func(c *call) (result response, err error) {
		if c.r.Header.Get("Authorization") == "" {
			return result, status.Error(codes.Unauthenticated, "send a token, as `Authorization: Bearer TOKEN`")
		}
		c.body, err = c.ReadBody(c.r)
		if err != nil {
			return result, err
		}
		result, err = handle(c)
		if _, own := errors.AsType[*apiError](err); own && c.tenant == nil {
			// No service may have seen the token yet, and a wrong token matters more than a wrong field.
			_, authErr := c.admin.GetCaller(c.ctx, &pb.GetCallerRequest{})
			err = cmp.Or(authErr, err)
		}
		return result, err
	}
}

func inApp(handle handler) handler { return after((*call).findApp, handle) }

func inEndpoint(handle handler) handler { return inApp(after((*call).findEndpoint, handle)) }

func inMessage(handle handler) handler { return inApp(after((*call).findMessage, handle)) }

func after(find func(*call) error, handle handler) handler {
	return func(c *call) (response, error) {
		if err := find(c); err != nil {
			return response{}, err
		}
		return handle(c)
	}
}

// requireScope checks the caller's scope for an operation that makes no gRPC call which would check it.
func (c *call) requireScope(scope pb.Scope, refusal string) error {
	caller, err := c.admin.GetCaller(c.ctx, &pb.GetCallerRequest{})
	if err != nil || caller.GetAdmin() || slices.Contains(caller.GetScopes(), scope) {
		return err
	}
	return status.Error(codes.PermissionDenied, refusal)
}

// decode parses the request's body. An empty body counts as an object without fields.
func decode[Body any](c *call) (Body, error) {
	var body Body
	if len(bytes.TrimSpace(c.body)) == 0 {
		return body, nil
	}
	err := json.Unmarshal(c.body, &body)
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return body, invalid(mismatch.Field, "cannot be this JSON %s: check its type and its range", mismatch.Value)
	}
	if err != nil {
		return body, invalid("", "is not valid: %s", strings.TrimPrefix(err.Error(), "json: "))
	}
	return body, nil
}

// An optional is a field of a request that can be absent, null or set. The value of the first two is the zero value.
type optional[T any] struct {
	given bool // It is null or set.
	set   bool
	value T
}

func (o *optional[T]) UnmarshalJSON(data []byte) error {
	o.given, o.set = true, string(data) != "null"
	return json.Unmarshal(data, &o.value)
}

// or returns o, or the field's other name if that says more.
func (o optional[T]) or(other optional[T]) optional[T] {
	if o.set || !other.given {
		return o
	}
	return other
}

// orNull returns nil for the zero value, which JSON then shows as null.
func orNull[T comparable](value T) *T {
	if value == *new(T) {
		return nil
	}
	return &value
}

// changedPaths returns the native fields that an update changes: all if it replaces the resource, and otherwise those
// that it gives.
func changedPaths(replace bool, given map[string]bool) []string {
	var paths []string
	for path, isGiven := range given {
		if replace || isGiven {
			paths = append(paths, path)
		}
	}
	return paths
}
