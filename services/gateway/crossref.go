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

// crossrefRoutes are those that Crossref's members manage their callbacks with.
type crossrefRoutes struct {
	hooks     pb.HookServiceClient
	callbacks pb.CallbackServiceClient
}

func (routes crossrefRoutes) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if !allowed(w, r, http.MethodGet, http.MethodPost) {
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
		return refusal{http.StatusNotFound, codes.NotFound, "there is no such route"}
	}
	params, err := readForm(r, limit{"form", "4 MiB", 4 << 20}) // A body of 1 MiB, percent-encoded.
	if err != nil {
		return err
	}
	credentials := params.credentials(r)
	if credentials == "" {
		return refusal{http.StatusUnauthorized, codes.Unauthenticated, "usr and pwd are required"}
	}
	return route(callAs(r, credentials), w, params)
}

func (routes crossrefRoutes) setEndpoint(ctx context.Context, w http.ResponseWriter, params form) error {
	if err := params.require("endpoint", "url"); err != nil {
		return err
	}
	_, err := routes.hooks.SetNotifyEndpoint(ctx, &pb.SetNotifyEndpointRequest{Endpoint: params.Get("endpoint"), Url: params.Get("url")})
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
		return renamed(err, map[string]string{
			"content_type": "notifyPayloadContentType", "body": "notifyPayloadContent", "reference": "externalTrackingId",
		})
	}
	w.Header().Set("Content-Type", jsonType)
	_ = encodeJSON(w, recordOf(callback))
	return nil
}

// findAttempts writes each callback as it comes, since their number has no cap.
func (routes crossrefRoutes) findAttempts(ctx context.Context, w http.ResponseWriter, params form) error {
	request, err := searchOf(params)
	if err != nil {
		return err
	}
	stream, err := routes.callbacks.FindCallbacks(ctx, request)
	if err != nil {
		return err
	}
	callback, err := stream.Recv()
	if err != nil && !errors.Is(err, io.EOF) {
		return renamed(err, map[string]string{"endpoint_ids": "notifyEndpoints"})
	}
	w.Header().Set("Content-Type", jsonType)
	_, _ = io.WriteString(w, "[")
	for comma := ""; err == nil; comma = "," {
		_, _ = io.WriteString(w, comma)
		if err = encodeJSON(w, findingOf(callback)); err == nil {
			callback, err = stream.Recv()
		}
	}
	if !errors.Is(err, io.EOF) {
		panic(http.ErrAbortHandler) // Breaks the connection, so that a part is not taken for the whole.
	}
	_, _ = io.WriteString(w, "]\n")
	return nil
}

func searchOf(params form) (request *pb.FindCallbacksRequest, err error) {
	if err := params.require("notifyEndpoints"); err != nil {
		return nil, err
	}
	request = &pb.FindCallbacksRequest{EndpointIds: strings.Fields(params.Get("notifyEndpoints"))}
	if request.From, err = optionalTime(params, "from"); err != nil {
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

// renamed has a service's refusal name the parameter that the member sent, and not the field that it became.
func renamed(err error, parameters map[string]string) error {
	f := refusalOf(err)
	if field, fault, _ := strings.Cut(f.message, ": "); parameters[field] != "" {
		f.message = parameters[field] + ": " + fault
	}
	return f
}
