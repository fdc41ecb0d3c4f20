package security

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// The address ranges are tested in internal/egress, without dialling. Here, every name and address leads to a listener
// that the test started.

func loopbackForms() []string {
	return []string{
		"127.0.0.1", "[::ffff:127.0.0.1]", "[::ffff:7f00:1]", "2130706433", "0x7f000001", "0177.0.0.1", "127.1",
	}
}

func saveEndpoint(t *testing.T, tenant *harness.Tenant, endpoint *pb.Endpoint) error {
	_, err := tenant.API.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{TenantId: tenant.ID, Endpoint: endpoint})
	return err
}

func withTokenURL(tokenURL string) *pb.Auth {
	return &pb.Auth{
		Method: &pb.Auth_Oauth2{Oauth2: &pb.OAuth2{TokenUrl: tokenURL, ClientId: "id", ClientSecret: "secret"}},
	}
}

func TestPrivateAddressesAreRejectedByDefault(t *testing.T) {
	t.Parallel()
	dns, proxy, receiver := harness.NewDNS(t), harness.NewReceiver(t), harness.NewReceiver(t)
	sys := harness.Up(t, harness.Set("allow-net", ""), harness.Set("dns-server", dns.Addr),
		harness.Env("HTTP_PROXY="+proxy.URL, "HTTPS_PROXY="+proxy.URL, "ALL_PROXY="+proxy.URL, "http_proxy="+proxy.URL,
			"https_proxy="+proxy.URL))
	tenant, port := sys.Tenant(t), harness.Port(receiver.Server.Listener.Addr().String())
	named := "https://receiver.test:" + port

	for _, host := range loopbackForms() {
		literal := "https://" + host + ":" + port
		harness.RequireCode(t, saveEndpoint(t, tenant, &pb.Endpoint{Url: literal}), codes.InvalidArgument, "url",
			"--allow-net")
		harness.RequireCode(t, saveEndpoint(t, tenant, &pb.Endpoint{Url: named, Auth: withTokenURL(literal)}),
			codes.InvalidArgument, "token_url", "--allow-net")
		_, err := tenant.API.SetNotifyEndpoint(t.Context(), &pb.SetNotifyEndpointRequest{Endpoint: "cb", Url: literal})
		harness.RequireCode(t, err, codes.InvalidArgument, "--allow-net")
	}

	longTimeout := harness.Retries(time.Hour)
	longTimeout.Timeout = durationpb.New(time.Minute)
	tenant.Endpoint(&pb.Endpoint{
		Id: "plain", Url: "http://receiver.test:" + port, Profile: pb.Profile_PROFILE_CROSSREF, Policy: longTimeout,
	})
	tenant.Endpoint(&pb.Endpoint{Id: "tls", Url: named, Policy: longTimeout})
	tenant.Endpoint(&pb.Endpoint{Id: "token", Url: named, Auth: withTokenURL(named), Policy: longTimeout})
	_, err := tenant.API.UpdateEndpoint(t.Context(), &pb.UpdateEndpointRequest{
		TenantId: tenant.ID, Id: "plain", Endpoint: &pb.Endpoint{Url: receiver.URL},
	})
	harness.RequireCode(t, err, codes.InvalidArgument, "--allow-net")
	dns.Resolve("receiver.test", "127.0.0.1") // The name resolves only after the endpoints have been saved.
	for _, id := range tenant.Publish(&pb.Event{}).GetDeliveryIds() {
		failure := tenant.AwaitAttempts(id, 1)[0].GetError()
		require.Equal(t, pb.ErrorKind_ERROR_KIND_BLOCKED, failure.GetKind(), failure.GetMessage())
	}
	require.Zero(t, receiver.Connections())
	require.Zero(t, proxy.Connections())
}

// The name inside.test must resolve to loopback.
func testOwnAddresses(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	for _, host := range []string{"[::ffff:127.0.0.1]", "inside.test"} {
		tenant.Endpoint(&pb.Endpoint{
			Url: "http://" + host + ":" + harness.Port(receiver.Server.Listener.Addr().String()),
		})
	}
	tenant.Publish(&pb.Event{})
	tenant.AwaitCount(harness.Delivered, 2)

	own := []string{
		sys.Process(harness.Gateway).HTTPAddr, sys.Process(harness.Ingest).GRPCAddr,
		sys.Process(harness.Query).GRPCAddr,
	}
	for _, p := range sys.Processes(harness.Ingest, harness.Dispatcher, harness.Audit, harness.Query) {
		own = append(own, p.OpsAddr)
	}
	if sys.Redis != nil {
		own = append(own, sys.Redis.Addr, sys.Brokers[0].Addr)
	}
	tenant, once := sys.Tenant(t), harness.Retries()
	once.Timeout = durationpb.New(time.Minute)
	for _, addr := range own {
		harness.RequireCode(t, saveEndpoint(t, tenant, &pb.Endpoint{Url: "http://" + addr}),
			codes.InvalidArgument, "url")
		tenant.Endpoint(&pb.Endpoint{Url: "http://inside.test:" + harness.Port(addr), Policy: once})
	}
	tenant.Publish(&pb.Event{})
	for _, d := range tenant.AwaitCount(harness.Expired, len(own)) {
		require.Equal(t, pb.ErrorKind_ERROR_KIND_BLOCKED, d.GetLastAttempt().GetError().GetKind(),
			d.GetLastAttempt().String())
	}
}
