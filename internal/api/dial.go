package api

import (
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/resolver"
	"google.golang.org/grpc/resolver/manual"
)

// MaxMessage is a full batch, with room for what comes with its bodies.
const MaxMessage = 17 << 20

// The flow-control windows. Fixing them spares the pings that would size them.
const (
	StreamWindow     = 1 << 20
	ConnectionWindow = 16 << 20
)

// Dial connects lazily to a gRPC target, or to several addresses with commas between, and spreads calls over all that
// it finds.
func Dial(target string, transport credentials.TransportCredentials, more ...grpc.DialOption) (*grpc.ClientConn, error) {
	options := []grpc.DialOption{
		grpc.WithTransportCredentials(transport),
		grpc.WithNoProxy(),
		grpc.WithDisableServiceConfig(),
		grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{"round_robin": {}}]}`),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(1 << 30)),
		grpc.WithStaticStreamWindowSize(StreamWindow),
		grpc.WithStaticConnWindowSize(ConnectionWindow),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 5 * time.Second}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second},
			MinConnectTimeout: 5 * time.Second,
		}),
	}
	if strings.Contains(target, ",") {
		var state resolver.State
		for addr := range strings.SplitSeq(target, ",") {
			addr = strings.TrimSpace(addr)
			state.Addresses = append(state.Addresses, resolver.Address{Addr: addr, ServerName: addr})
		}
		list := manual.NewBuilderWithScheme("list")
		list.InitialState(state)
		target, options = "list:///"+state.Addresses[0].Addr, append(options, grpc.WithResolvers(list))
	}
	return grpc.NewClient(target, append(options, more...)...)
}
