package operations

import (
	"bufio"
	"bytes"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestReplicasThatStartTogether(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Brokers(3), harness.Replicas(harness.Ingest, 2),
		harness.Replicas(harness.Dispatcher, 2), harness.Replicas(harness.Audit, 2))
	js := harness.JetStream(t, sys.NATSURL())

	t.Run("make one set of streams", func(t *testing.T) {
		requireDelivers(t, sys)
		for _, stream := range listStreams(t, js) {
			require.Equal(t, 3, stream.Config.Replicas, stream.Config.Name)
		}
	})

	t.Run("see each other's endpoints at once", func(t *testing.T) {
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
		var replicas []*harness.Client
		for _, p := range sys.Processes(harness.Ingest) {
			replicas = append(replicas, tenant.API.At(t, p))
		}
		const rounds = 20
		for i := range rounds {
			creator, publisher, eventType := replicas[i%2], replicas[(i+1)%2], fmt.Sprint("type", i)
			publish := func() []string {
				response, err := publisher.Publish(t.Context(),
					&pb.PublishRequest{TenantId: tenant.ID, Event: &pb.Event{Type: eventType}})
				require.NoError(t, err)
				return response.GetDeliveryIds()
			}
			require.Empty(t, publish())
			_, err := creator.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{
				TenantId: tenant.ID, Endpoint: &pb.Endpoint{Url: receiver.URL, EventTypes: []string{eventType}},
			})
			require.NoError(t, err)
			require.Len(t, publish(), 1)
		}
		tenant.AwaitCount(harness.Delivered, rounds)
	})

	t.Run("upgrade a stream and leave its larger limits alone", func(t *testing.T) {
		sys.Stop(t)
		events, err := js.Stream(t.Context(), "RINGBACK_EVENTS")
		require.NoError(t, err)
		theirs := events.CachedInfo().Config
		theirs.MaxAge, theirs.Duplicates, theirs.MaxBytes, theirs.AllowAtomicPublish = 90*24*time.Hour,
			48*time.Hour, 1<<30, false
		theirs.Metadata["team"] = "platform"
		_, err = js.UpdateStream(t.Context(), theirs)
		require.NoError(t, err)

		sys.Start(t)
		requireDelivers(t, sys)
		info, err := events.Info(t.Context())
		require.NoError(t, err)
		theirs.AllowAtomicPublish = true
		require.Equal(t, theirs, info.Config)
	})

	t.Run("reject a stream of a newer format", func(t *testing.T) {
		events, err := js.Stream(t.Context(), "RINGBACK_EVENTS")
		require.NoError(t, err)
		newer := events.CachedInfo().Config
		newer.Metadata["ringback.format"] = "1000"
		_, err = js.UpdateStream(t.Context(), newer)
		require.NoError(t, err)

		older := sys.Add(harness.Dispatcher)
		older.Launch(t)
		require.Equal(t, 1, older.Wait(t))
		require.Contains(t, older.Log(), "format 1000")
	})
}

func TestWarningOfABrokerThatDoesNotFsync(t *testing.T) {
	t.Parallel()
	const warning = "does not fsync"
	for interval, warned := range map[string]bool{"always": false, `"2m"`: true} {
		monitor := harness.Addr(t)
		broker := harness.NewBroker(t, fmt.Sprintf("http: %q\njetstream { sync_interval: %s }", monitor, interval))
		broker.Start(t)
		sys := harness.Up(t, harness.Set("nats-url", broker.Addr), harness.Set("nats-monitor-url", "http://"+monitor))
		require.Equal(t, warned, strings.Contains(sys.Log(), warning))
		require.Equal(t, warned, strings.Contains(broker.Log(), warning))
	}
}

func TestOldBrokerVersionIsRejected(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	go func() { // Imitate an old server just enough for a client to connect.
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		fmt.Fprint(conn, `INFO {"version": "2.12.0", "headers": true, "max_payload": 1048576}`+"\r\n")
		for lines := bufio.NewScanner(conn); lines.Scan(); {
			if lines.Text() == "PING" {
				fmt.Fprint(conn, "PONG\r\n")
			}
		}
	}()

	up := harness.Up(t, harness.Set("nats-url", listener.Addr().String()), harness.Unstarted()).Process(harness.Ingest)
	up.Launch(t)
	require.Equal(t, 1, up.Wait(t))
	require.Contains(t, up.Log(), "nats-server 2.12.0 is too old")
}

func TestFullStorageRejectsEventsAndEvictsNothing(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) *harness.System{
		"by --max-storage": func(t *testing.T) *harness.System {
			return harness.Up(t, harness.Set("max-storage", "2MiB"))
		},
		"by the account's limit": func(t *testing.T) *harness.System {
			broker := harness.NewBroker(t, `jetstream { sync_interval: always }
				accounts { ringback { jetstream { max_file: 4MB }, users: [{user: ringback, password: password}] } }`)
			broker.Start(t)
			return harness.Up(t, harness.Set("nats-url", "ringback:password@"+broker.Addr))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			sys := start(t)
			tenant, receiver := sys.Tenant(t), harness.NewReceiver(t,
				harness.PerDelivery(harness.Body(500, strings.Repeat("x", 4096)), harness.Status(200)))
			endpoint := tenant.Endpoint(&pb.Endpoint{
				Url: receiver.URL, RawBody: true, Policy: harness.Retries(time.Millisecond),
			})
			tenant.Pause(endpoint.GetId())

			body, accepted := bytes.Repeat([]byte("x"), 32<<10), 0
			for ; ; accepted++ {
				_, err := tenant.API.Publish(t.Context(),
					&pb.PublishRequest{TenantId: tenant.ID, Event: &pb.Event{Type: "a", Body: body}})
				if err != nil {
					harness.RequireCode(t, err, codes.ResourceExhausted, "full")
					break
				}
				require.Less(t, accepted, 70, "more was accepted than there is room for")
			}
			require.Greater(t, accepted, 30)
			require.Equal(t, http.StatusTooManyRequests,
				tenant.API.REST(t, "POST", tenant.Path+"/events?type=a", string(body)).Status)

			tenant.Resume(endpoint.GetId())
			tenant.AwaitCount(harness.Delivered, accepted)
			require.Equal(t, 2*accepted, receiver.Count())
			require.False(t, slices.ContainsFunc(receiver.Requests(), func(r harness.Request) bool {
				return !bytes.Equal(r.Body, body)
			}))
		})
	}
}
