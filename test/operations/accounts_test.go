package operations

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// limitedBroker starts a broker with limits for the server and for its one account, and returns that account's URL.
func limitedBroker(t *testing.T, serverLimits, accountLimits string) string {
	broker := harness.NewBroker(t, fmt.Sprintf(`jetstream { sync_interval: always, limits { %s } }
		accounts { ringback { jetstream { %s }, users: [{user: ringback, password: password}] } }`,
		serverLimits, accountLimits))
	broker.Start(t)
	return "ringback:password@" + broker.Addr
}

// requireRetriesInOrder uses the schedules, the lanes, the object store and the count of a tenant's stored bytes.
func requireRetriesInOrder(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	receiver := harness.NewReceiver(t, harness.PerDelivery(harness.Status(500), harness.Status(200)))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(time.Second), EventTypes: []string{"a"}})
	ordered := harness.Retries(time.Millisecond)
	ordered.Ordered = new(true)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: ordered, EventTypes: []string{"b"}})
	tenant.SendMany("b", 10)
	tenant.Publish(&pb.Event{Type: "a", Body: fmt.Appendf(nil, "%q", strings.Repeat("x", 900<<10))})
	tenant.AwaitCount(harness.Delivered, 11)
	require.Equal(t, 22, receiver.Count())
	harness.Await(t, func() bool {
		stats, err := tenant.API.GetTenantStats(t.Context(), &pb.GetTenantStatsRequest{TenantId: tenant.ID})
		return err == nil && stats.GetStoredBytes() > 900<<10
	}, "the tenant's stored bytes are not counted")
}

func TestAccountLimitsThatCanBeMet(t *testing.T) {
	t.Parallel()
	url := limitedBroker(t, "max_request_batch: 5, max_ack_pending: 100", "max_consumers: 32, max_streams: 9")
	requireRetriesInOrder(t, harness.Up(t, harness.Set("nats-url", url)))
}

func TestAccountLimitsThatCannotBeMetAreNamed(t *testing.T) {
	t.Parallel()
	for want, c := range map[string]struct{ server, account, replicas string }{
		"max_consumers 5":      {"", "max_consumers: 5", "1"},
		"max_streams":          {"", "max_streams: 3", "1"},
		"max_bytes_required":   {"", "max_bytes_required: true", "1"},
		"--idempotency-window": {`duplicate_window: "10m"`, "max_streams: -1", "1"},
		"--nats-replicas":      {"", "max_streams: -1", "3"},
	} {
		t.Run(want, func(t *testing.T) {
			up := harness.Up(t, harness.Set("nats-url", limitedBroker(t, c.server, c.account)),
				harness.Set("nats-replicas", c.replicas), harness.Unstarted()).Process(harness.Ingest)
			up.Launch(t)
			require.Equal(t, 1, up.Wait(t))
			require.Contains(t, up.Log(), want)
		})
	}
}

func TestJetStreamDomainBehindALeafNode(t *testing.T) {
	t.Parallel()
	leafAddr := harness.Addr(t)
	hub := harness.NewBroker(t, fmt.Sprintf(
		"server_name: hub\njetstream { domain: hub, sync_interval: always }\nleafnodes { listen: %q }", leafAddr))
	hub.Start(t)
	leaf := harness.NewBroker(t, fmt.Sprintf(
		"server_name: leaf\njetstream { domain: leaf }\nleafnodes { remotes: [{url: %q}] }", "nats://"+leafAddr))
	leaf.Start(t)

	sys := harness.Up(t, harness.Set("nats-url", leaf.Addr), harness.Set("nats-domain", "hub"))
	requireRetriesInOrder(t, sys)
	require.NotEmpty(t, listStreams(t, harness.JetStream(t, hub.Addr)))
	account, err := harness.JetStream(t, leaf.Addr).AccountInfo(t.Context())
	require.NoError(t, err)
	require.Zero(t, account.Streams)

	up := sys.Process(harness.Ingest)
	up.Stop(t)
	up.Set("nats-domain", "hbu")
	up.Launch(t)
	up.AwaitLog(t, "check --nats-domain")
}

func TestClusterWithLimitsForOneReplicaTier(t *testing.T) {
	t.Parallel()
	config, credsFile := operatorMode(t, jwt.OperatorLimits{JetStreamTieredLimits: jwt.JetStreamTieredLimits{
		"R3": {DiskStorage: 6 << 20, Streams: -1, Consumer: -1},
	}})
	routes := []string{harness.Addr(t), harness.Addr(t), harness.Addr(t)}
	var urls []string
	var brokers []*harness.Process
	for i, route := range routes {
		broker := harness.NewBroker(t, fmt.Sprintf("server_name: n%d\njetstream {}\n%s\n"+
			`cluster { name: test, listen: %q, no_advertise: true, routes: ["nats://%s"] }`,
			i, config, route, strings.Join(routes, `", "nats://`)))
		broker.Launch(t)
		urls, brokers = append(urls, broker.Addr), append(brokers, broker)
	}
	for _, broker := range brokers {
		broker.AwaitReady(t)
	}
	sys := harness.Up(t, harness.Set("nats-url", strings.Join(urls, ",")), harness.Set("nats-replicas", "3"),
		harness.Set("nats-creds-file", credsFile))

	t.Run("a key that is repeated in a batch is a duplicate", func(t *testing.T) {
		tenant := sys.Tenant(t)
		tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
		request := &pb.PublishBatchRequest{TenantId: tenant.ID}
		for i := range 30 {
			request.Events = append(request.Events, &pb.Event{Type: "a", IdempotencyKey: fmt.Sprint("key-", i/3)})
		}
		response, err := tenant.API.PublishBatch(t.Context(), request)
		require.NoError(t, err)
		results := response.GetResults()
		require.Len(t, results, 30)
		for i, result := range results {
			require.Nil(t, result.GetError())
			require.Equal(t, i%3 != 0, result.GetDuplicate())
			require.Equal(t, results[i/3*3].GetId(), result.GetId())
		}
		tenant.AwaitCount(harness.Delivered, 10)
	})

	t.Run("retries, lanes and large payloads work", func(t *testing.T) { requireRetriesInOrder(t, sys) })

	t.Run("events are rejected at half of the tier's limit", func(t *testing.T) {
		tenant, body := sys.Tenant(t), bytes.Repeat([]byte("x"), 32<<10)
		for accepted := 0; ; accepted++ {
			_, err := tenant.API.Publish(t.Context(),
				&pb.PublishRequest{TenantId: tenant.ID, Event: &pb.Event{Type: "a", Body: body}})
			if err != nil {
				harness.RequireCode(t, err, codes.ResourceExhausted)
				require.Greater(t, accepted, 30)
				return
			}
			require.Less(t, accepted, 80, "the storage guard does not see the tier's limit")
		}
	})
}

// `make test-oldest-nats` runs this with a server that must be warned of.
func TestOnlyAnOutdatedBrokerIsWarnedOf(t *testing.T) {
	t.Parallel()
	broker := harness.NewBroker(t, "")
	broker.Start(t)
	sys := harness.Up(t, harness.Set("nats-url", broker.Addr))
	outdated := strings.HasPrefix(harness.JetStream(t, broker.Addr).Conn().ConnectedServerVersion(), "2.14.")
	require.Equal(t, outdated, strings.Contains(sys.Log(), "older than 2.15"))
	requireRetriesInOrder(t, sys)
}
