package api

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/tap"
	"google.golang.org/protobuf/proto"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A LocalConn is a connection to services in the same process. It calls the handler of Publish directly, with the same
// Middleware as a Server, because a round trip through gRPC would cost a fifth of a REST publish. All other calls use
// the embedded connection.
type LocalConn struct {
	grpc.ClientConnInterface
	middleware *Middleware
	ingest     any
	publish    grpc.MethodHandler
}

// LocalConn returns a connection on which the caller must register the services that conn leads to.
func (m *Middleware) LocalConn(conn grpc.ClientConnInterface) *LocalConn {
	return &LocalConn{ClientConnInterface: conn, middleware: m}
}

// RegisterService implements grpc.ServiceRegistrar.
func (c *LocalConn) RegisterService(service *grpc.ServiceDesc, implementation any) {
	for _, method := range service.Methods {
		if name := fullMethodName(service, method); name == pb.IngestService_Publish_FullMethodName {
			c.ingest, c.publish = implementation, c.middleware.wrapUnary(name, method.Handler)
		}
	}
}

// Invoke implements grpc.ClientConnInterface.
func (c *LocalConn) Invoke(ctx context.Context, method string, request, response any, opts ...grpc.CallOption) error {
	if method != pb.IngestService_Publish_FullMethodName {
		return c.ClientConnInterface.Invoke(ctx, method, request, response, opts...)
	}
	for _, option := range opts {
		if wanted, ok := option.(grpc.PeerCallOption); ok {
			*wanted.PeerAddr = peer.Peer{Addr: localAddr{}}
		}
	}
	// Encoding the request gives the handler its own copy, and rejects text that is not UTF-8, as gRPC would.
	encoded, err := proto.Marshal(request.(proto.Message))
	if err != nil {
		return c.ClientConnInterface.Invoke(ctx, method, request, response, opts...)
	}
	header, _ := metadata.FromOutgoingContext(ctx)
	ctx, finish := context.WithCancel(metadata.NewIncomingContext(ctx, header))
	defer finish()
	ctx, err = c.middleware.admit(ctx, &tap.Info{FullMethodName: method, Header: header})
	if err != nil {
		return err
	}
	result, err := c.publish(c.ingest, ctx, func(into any) error {
		return proto.Unmarshal(encoded, into.(proto.Message))
	}, nil)
	if err == nil {
		proto.Merge(response.(proto.Message), result.(proto.Message))
	}
	return err
}

// localAddr is the address of a peer in the same process.
type localAddr struct{}

func (localAddr) Network() string { return "local" }
func (localAddr) String() string  { return "local" }
