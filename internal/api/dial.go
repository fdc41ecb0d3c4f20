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

// MaxMessage is the maximum size of a gRPC request: a full batch of event bodies, plus room for their other fields.
const MaxMessage = 17 << 20

// The HTTP/2 flow-control windows. Fixed sizes avoid the pings that gRPC would send to estimate them.
const (
	StreamWindow     = 1 << 20
	ConnectionWindow = 16 << 20
)

// Dial returns a client connection to a gRPC target or to a comma-separated list of addresses. It connects on first
// use, and balances calls over all addresses in round-robin order.
func Dial(
	target string, transport credentials.TransportCredentials, more ...grpc.DialOption,
) (*grpc.ClientConn, error) {
	options := []grpc.DialOption{
		grpc.WithTransportCredentials(transport),
		grpc.WithNoProxy(),
		grpc.WithResolvers(dnsBuilder{}),
		grpc.WithDisableServiceConfig(),
		grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{"round_robin": {}}]}`),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(1 << 30)),
		grpc.WithStaticStreamWindowSize(StreamWindow),
		grpc.WithStaticConnWindowSize(ConnectionWindow),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 5 * time.Second}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff: backoff.Config{
				BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second,
			},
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
