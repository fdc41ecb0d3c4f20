package gateway

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const crossrefPrefix = "/notification-callback/exec/"

// crossrefRoutes serves the Crossref-compatible routes, with which Crossref members manage their callbacks.
type crossrefRoutes struct {
	hooks     pb.HookServiceClient
	callbacks pb.CallbackServiceClient
}

func (routes crossrefRoutes) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if !checkMethod(w, r, http.MethodGet, http.MethodPost) {
		return
	}
	if err := routes.serve(w, r); err != nil {
		writeTextError(w, err)
	}
}

func (routes crossrefRoutes) serve(w http.ResponseWriter, r *http.Request) error {
	var route func(context.Context, http.ResponseWriter, form) error
	switch strings.TrimPrefix(r.URL.Path, crossrefPrefix) {
	case "setNotifyEndpoint":
		route = routes.setEndpoint
	case "createNotificationCallback":
		route = routes.createCallback
	case "findNotificationCallbackAttempts":
		route = routes.findAttempts
	default:
		return httpError{
			http.StatusNotFound, codes.NotFound,
			"there is no such route: use setNotifyEndpoint, createNotificationCallback or findNotificationCallbackAttempts",
		}
	}
	params, err := readForm(r, bodyLimit{"form", "4 MiB", 4 << 20}) // A body of 1 MiB, percent-encoded.
	if err != nil {
		return err
	}
	credentials := params.credentials(r)
	if credentials == "" {
		return httpError{http.StatusUnauthorized, codes.Unauthenticated, "usr and pwd are required"}
	}
	return route(callContext(r, credentials), w, params)
}

func (routes crossrefRoutes) setEndpoint(ctx context.Context, w http.ResponseWriter, params form) error {
	if err := params.require("endpoint", "url"); err != nil {
		return err
	}
	_, err := routes.hooks.SetNotifyEndpoint(ctx, &pb.SetNotifyEndpointRequest{
		Endpoint: params.Get("endpoint"), Url: params.Get("url"),
	})
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", textType)
	_, _ = io.WriteString(w, "OK\n")
	return nil
}

func (routes crossrefRoutes) createCallback(ctx context.Context, w http.ResponseWriter, params form) error {
	if err := params.require("notifyEndpoint"); err != nil {
		return err
	}
	if err := params.checkText("notifyPayloadContentType", "externalTrackingId"); err != nil {
		return err
	}
	callback, err := routes.hooks.CreateCallback(ctx, &pb.CreateCallbackRequest{
		Endpoint:    params.Get("notifyEndpoint"),
		ContentType: params.Get("notifyPayloadContentType"),
		Content:     []byte(params.Get("notifyPayloadContent")),
		Reference:   params.Get("externalTrackingId"),
	})
	if err != nil {
		return renameField(err, map[string]string{
			"content_type": "notifyPayloadContentType", "body": "notifyPayloadContent", "reference": "externalTrackingId",
		})
	}
	w.Header().Set("Content-Type", jsonType)
	_ = encodeJSON(w, newCrossrefCallback(callback))
	return nil
}

// findAttempts streams the matching callbacks as a JSON array, because there is no limit on their number.
func (routes crossrefRoutes) findAttempts(ctx context.Context, w http.ResponseWriter, params form) error {
	request, err := parseSearch(params)
	if err != nil {
		return err
	}
	stream, err := routes.callbacks.FindCallbacks(ctx, request)
	if err != nil {
		return err
	}
	callback, err := stream.Recv()
	if err != nil && !errors.Is(err, io.EOF) {
		return renameField(err, map[string]string{"endpoint_ids": "notifyEndpoints"})
	}
	w.Header().Set("Content-Type", jsonType)
	_, _ = io.WriteString(w, "[")
	for comma := ""; err == nil; comma = "," {
		_, _ = io.WriteString(w, comma)
		err = encodeJSON(w, newCrossrefSearchResult(callback))
		if err == nil {
			callback, err = stream.Recv()
		}
	}
	if !errors.Is(err, io.EOF) {
		panic(http.ErrAbortHandler) // Drop the connection, so that the client sees that the list is incomplete.
	}
	_, _ = io.WriteString(w, "]\n")
	return nil
}

func parseSearch(params form) (request *pb.FindCallbacksRequest, err error) {
	if err := params.require("notifyEndpoints"); err != nil {
		return nil, err
	}
	request = &pb.FindCallbacksRequest{EndpointIds: strings.Fields(params.Get("notifyEndpoints"))}
	request.From, err = optionalTime(params, "from")
	if err != nil {
		return nil, err
	}
	request.Until, err = optionalTime(params, "until")
	return request, err
}

func optionalTime(params form, name string) (*timestamppb.Timestamp, error) {
	if params.Get(name) == "" {
		return nil, nil
	}
	t, err := lenient.Time(params.Get(name))
	if err != nil {
		return nil, apierr.Invalid(name, "%v", err)
	}
	return timestamppb.New(t), nil
}

// renameField rewrites a service's error so that it names the Crossref parameter that the client sent instead of the
// proto field. parameters maps field names to parameter names.
func renameField(err error, parameters map[string]string) error {
	httpErr := toHTTPError(err)
	if field, detail, _ := strings.Cut(httpErr.message, ": "); parameters[field] != "" {
		httpErr.message = parameters[field] + ": " + detail
	}
	return httpErr
}
