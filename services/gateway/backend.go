package gateway

import (
	"context"
	"encoding/base64"
	"net"
	"net/http"
	"net/url"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/lenient"
)

// maxResponseBytes is the largest gRPC response that the gateway accepts. It fits a full page of the largest resources.
const maxResponseBytes = 128 << 20

// callData holds what an HTTP request adds to the gRPC calls that are made for it. It travels in the context.
type callData struct {
	metadata metadata.MD
	query    url.Values // Fields of the request message, on the generated routes.
}

type callKey struct{}

// callContext returns the context for gRPC calls made on behalf of r with the given credentials. The only other header
// that is forwarded is the trace context.
func callContext(r *http.Request, authorization string) context.Context {
	return context.WithValue(r.Context(), callKey{}, callData{metadata: metadataOf(r, authorization)})
}

func metadataOf(r *http.Request, authorization string) metadata.MD {
	md := make(metadata.MD, 2)
	if ip, _, err := net.SplitHostPort(r.RemoteAddr); err == nil {
		md["x-forwarded-for"] = []string{ip}
	}
	if isValidMetadata(authorization) {
		md["authorization"] = []string{authorization}
	}
	if trace := r.Header.Get("Traceparent"); isValidMetadata(trace) {
		md["traceparent"] = []string{trace}
	}
	return md
}

// isValidMetadata reports whether value can be sent as gRPC metadata: 1 to 4,096 printable ASCII characters.
func isValidMetadata(value string) bool {
	return value != "" && len(value) <= 4<<10 && !strings.ContainsFunc(value, func(r rune) bool {
		return r < ' ' || r > '~'
	})
}

func basicAuth(id, secret string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(id+":"+secret))
}

// backend is a connection to the ingest or query service. It adds the callData in the context to each call, because the
// context is the only way to pass data through the generated REST handlers.
type backend struct{ conn grpc.ClientConnInterface }

func (b backend) Invoke(ctx context.Context, method string, request, response any, _ ...grpc.CallOption) error {
	c, _ := ctx.Value(callKey{}).(callData)
	if len(c.query) > 0 {
		if err := applyQuery(c.query, request.(proto.Message)); err != nil {
			return err
		}
	}
	var server peer.Peer
	err := b.conn.Invoke(metadata.NewOutgoingContext(ctx, c.metadata), method, request, response, grpc.Peer(&server),
		grpc.MaxCallRecvMsgSize(maxResponseBytes))
	if server.Addr == nil {
		return hideDialError(err)
	}
	return err
}

func (b backend) NewStream(
	ctx context.Context, desc *grpc.StreamDesc, method string, _ ...grpc.CallOption,
) (grpc.ClientStream, error) {
	c, _ := ctx.Value(callKey{}).(callData)
	stream, err := b.conn.NewStream(metadata.NewOutgoingContext(ctx, c.metadata), desc, method,
		grpc.MaxCallRecvMsgSize(maxResponseBytes))
	return stream, hideDialError(err)
}

// applyQuery sets fields of request from query parameters. An update_mask in the query replaces the mask that was
// derived from the body.
func applyQuery(query url.Values, request proto.Message) error {
	message := request.ProtoReflect()
	hasMask := query.Get("update_mask")+query.Get("updateMask") != ""
	if mask := message.Descriptor().Fields().ByName("update_mask"); mask != nil && hasMask {
		message.Clear(mask)
	}
	return lenient.Query(query, request)
}

// hideDialError replaces a connection error with a generic one, so that callers do not see internal addresses.
func hideDialError(err error) error {
	if status.Code(err) == codes.Unavailable {
		return status.Error(codes.Unavailable, "the gateway cannot reach the service behind it: try again")
	}
	return err
}
