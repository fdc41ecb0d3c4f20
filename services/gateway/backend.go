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

// maxAnswer has room for a full page of the largest resources.
const maxAnswer = 128 << 20

// A call is what an HTTP request adds to the gRPC calls that are made for it.
type call struct {
	metadata metadata.MD
	query    url.Values // Fields of the request message, on the generated routes.
}

type callKey struct{}

// callAs is the context for calls on behalf of r, with these credentials. No other header of the client's gets through
// but its trace context.
func callAs(r *http.Request, authorization string) context.Context {
	return context.WithValue(r.Context(), callKey{}, call{metadata: metadataOf(r, authorization)})
}

func metadataOf(r *http.Request, authorization string) metadata.MD {
	md := make(metadata.MD, 2)
	if ip, _, err := net.SplitHostPort(r.RemoteAddr); err == nil {
		md["x-forwarded-for"] = []string{ip}
	}
	if fitsMetadata(authorization) {
		md["authorization"] = []string{authorization}
	}
	if trace := r.Header.Get("Traceparent"); fitsMetadata(trace) {
		md["traceparent"] = []string{trace}
	}
	return md
}

func fitsMetadata(value string) bool {
	return value != "" && len(value) <= 4<<10 && !strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' })
}

func basic(id, secret string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(id+":"+secret))
}

// A backend is ingest or query. It completes each call from the context, which is the one way into generated code.
type backend struct{ conn grpc.ClientConnInterface }

func (b backend) Invoke(ctx context.Context, method string, request, response any, _ ...grpc.CallOption) error {
	c, _ := ctx.Value(callKey{}).(call)
	if len(c.query) > 0 {
		if err := applyQuery(c.query, request.(proto.Message)); err != nil {
			return err
		}
	}
	var server peer.Peer
	err := b.conn.Invoke(metadata.NewOutgoingContext(ctx, c.metadata), method, request, response, grpc.Peer(&server), grpc.MaxCallRecvMsgSize(maxAnswer))
	if server.Addr == nil {
		return unreached(err)
	}
	return err
}

func (b backend) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, _ ...grpc.CallOption) (grpc.ClientStream, error) {
	c, _ := ctx.Value(callKey{}).(call)
	stream, err := b.conn.NewStream(metadata.NewOutgoingContext(ctx, c.metadata), desc, method, grpc.MaxCallRecvMsgSize(maxAnswer))
	return stream, unreached(err)
}

// applyQuery lets an update_mask in the query replace the one that was made from the body.
func applyQuery(query url.Values, request proto.Message) error {
	message := request.ProtoReflect()
	if mask := message.Descriptor().Fields().ByName("update_mask"); mask != nil && query.Get("update_mask")+query.Get("updateMask") != "" {
		message.Clear(mask)
	}
	return lenient.Query(query, request)
}

// unreached keeps the addresses in a failure to connect from the caller.
func unreached(err error) error {
	if status.Code(err) == codes.Unavailable {
		return status.Error(codes.Unavailable, "the gateway cannot reach the service behind it: try again")
	}
	return err
}
