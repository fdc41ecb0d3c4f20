package api

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/outage"
)

// replicaWait is how long calls wait after the last replica of a service has gone.
const replicaWait = 5 * time.Second

// RetryUnsent returns options for one connection that make a call wait for a replica to appear, instead of failing
// because none is connected at that moment. Only calls that no server has received are repeated, so none runs twice.
// Unlike grpc.WaitForReady, it lets calls fail at once during a longer outage.
func RetryUnsent() []grpc.DialOption {
	outages := &outage.Tracker{Limit: replicaWait}
	unary := func(
		ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker,
		options ...grpc.CallOption,
	) (err error) {
		var server peer.Peer
		options = append(slices.Clip(options), grpc.Peer(&server))
		outages.Retry(ctx, func() bool {
			err = invoke(ctx, method, request, response, conn, options...)
			return server.Addr != nil || status.Code(err) != codes.Unavailable
		})
		return err
	}
	streaming := func(
		ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer,
		options ...grpc.CallOption,
	) (stream grpc.ClientStream, err error) {
		outages.Retry(ctx, func() bool {
			stream, err = open(ctx, desc, conn, method, options...)
			return status.Code(err) != codes.Unavailable
		})
		return stream, err
	}
	return []grpc.DialOption{grpc.WithChainUnaryInterceptor(unary), grpc.WithChainStreamInterceptor(streaming)}
}
