package rollout

import (
	"context"
	"net"
	"net/http"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

func TestGatewayFollowsAReplacedIngest(t *testing.T) {
	t.Parallel()
	sys, dns := harness.Separate(t, harness.Unstarted()), harness.NewDNS(t)
	// The two replicas have one port and different addresses, like pods.
	old, fresh := sys.Process(harness.Ingest), sys.Add(harness.Ingest)
	oldIP, port, err := net.SplitHostPort(old.GRPCAddr)
	require.NoError(t, err)
	fresh.GRPCAddr = net.JoinHostPort("127.0.0.2", port)
	fresh.Set("grpc-addr", fresh.GRPCAddr)
	dns.Resolve("ingest.test", oldIP)
	sys.Process(harness.Gateway).Set("ingest-addr", "dns://"+dns.Addr+"/ingest.test:"+port)
	sys.Start(t) // This starts both replicas.
	rest := overREST(harness.HTTPClient(), sys.URL, sys.Tenant(t))
	load := startLoad(t, rest, rest)

	dns.Resolve("ingest.test", "127.0.0.2")
	harness.Await(t, func() bool { return fresh.Metric(t, "ringback_events_accepted_total") > 0 },
		"the gateway does not notice a new address while its connection works")
	old.Stop(t)
	load.awaitProgress(t)

	// Now the only replica that the gateway knows goes before its successor appears in DNS.
	old.Start(t)
	fresh.Signal(t, syscall.SIGTERM)
	fresh.AwaitLog(t, "stopping")
	dns.Resolve("ingest.test", oldIP)
	require.Zero(t, fresh.Wait(t))
	load.awaitProgress(t)
	require.Equal(t, load.stop(t), storedEvents(t, sys.NATSURL()))
}

func TestStoppingGatewayMovesBusyConnections(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Replicas(harness.Gateway, 2))
	gateways, tenant := sys.Processes(harness.Gateway), sys.Tenant(t)
	// As with a Kubernetes Service, new connections go to the current replica, and open ones stay where they are.
	var current atomic.Pointer[harness.Process]
	current.Store(gateways[0])
	var publishers []func(context.Context) error
	for range 4 {
		transport := &http.Transport{DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, current.Load().HTTPAddr)
		}}
		t.Cleanup(transport.CloseIdleConnections)
		publishers = append(publishers, overREST(&http.Client{Transport: transport}, sys.URL, tenant))
	}
	load := startLoad(t, publishers...)
	for i := range 2 {
		old := current.Swap(gateways[1-i])
		load.awaitProgress(t)
		old.Restart(t)
		load.awaitProgress(t)
	}
	require.Equal(t, load.stop(t), storedEvents(t, sys.NATSURL()))
}
