package dispatcher

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/trace/noop"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/registry/registrytest"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

// fixture is a dispatcher on an embedded broker, with one tenant and one receiver.
type fixture struct {
	*Dispatcher
	t        *testing.T
	tenant   *registry.Tenant
	url      string
	requests chan string // The webhook-id of each request that the receiver got.
	records  *eventlog.Reader[*storedpb.Records]
	unread   []*storedpb.Record
}

// newFixture returns a dispatcher that is not running yet. The receiver responds with the statuses in turn, and repeats
// the last one.
func newFixture(t *testing.T, statuses ...int) *fixture {
	reg, b := registrytest.Open(t)
	log := eventlog.New(b, reg.DataKey)
	client, err := egress.New(egress.Config{
		AllowNets: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}, Own: func(netip.AddrPort) bool { return false },
	})
	require.NoError(t, err)
	t.Cleanup(client.Close)
	f := &fixture{
		t: t, tenant: registrytest.Tenant(t, reg, "acme"), requests: make(chan string, 1000), records: log.ReadRecords(0, 0),
		Dispatcher: New(Config{
			Broker: b, Log: log, Queues: queue.New(b, log), State: kv.NewState(b), Registry: reg,
			Publisher: publish.New(reg, log, b.Retention()), Client: client,
			Limiter: limiter.New(limiter.NewLocal(), 64), HostCap: 64, FailingAfter: time.Hour,
			MaxBodyBytes: 8 << 20, ReportStalled: func(string) {},
			Tracer: noop.Tracer{}, Logger: slog.New(slog.DiscardHandler), Metrics: prometheus.NewRegistry(),
		}),
	}
	t.Cleanup(f.records.Close)
	var count atomic.Int32
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		f.requests <- r.Header.Get("Webhook-Id")
		w.WriteHeader(statuses[min(int(count.Add(1)), len(statuses))-1])
	}))
	t.Cleanup(receiver.Close)
	f.url = receiver.URL
	return f
}

// run runs the dispatcher until the test ends.
func (f *fixture) run() {
	done := make(chan error)
	go func() { done <- f.Run(f.t.Context()) }()
	f.t.Cleanup(func() { require.NoError(f.t, <-done) })
}

// createEndpoint creates the tenant's only endpoint. By default it has two retries, a millisecond apart.
func (f *fixture) createEndpoint(policy *pb.Policy) {
	if policy.RetryDelays == nil {
		policy.RetryDelays = []*durationpb.Duration{durationpb.New(time.Millisecond), durationpb.New(time.Millisecond)}
	}
	_, err := f.Registry.CreateEndpoint(f.t.Context(), f.tenant.UID, &pb.Endpoint{
		Id: "main", TenantId: f.tenant.GetId(), Url: f.url, Profile: pb.Profile_PROFILE_STANDARD,
		EventTypes: []string{"*"}, State: pb.EndpointState_ENDPOINT_STATE_ACTIVE,
		Secret: profile.NewSecret(false).Reveal(), Policy: policy,
	})
	require.NoError(f.t, err)
}

func (f *fixture) setEndpointState(state pb.EndpointState) {
	_, err := f.Registry.UpdateEndpoint(f.t.Context(), f.tenant.UID, "main", func(e *storedpb.Endpoint) error {
		e.Endpoint.State = state
		return nil
	})
	require.NoError(f.t, err)
}

// publish publishes an event, and returns the id of its delivery.
func (f *fixture) publish() string {
	event := &pb.Event{Type: "test.event", Body: []byte("{}")}
	result := f.Publisher.Publish(f.t.Context(), publish.Call{Tenant: f.tenant}, event)[0]
	require.NoError(f.t, result.Err)
	return publish.DeliveryIDs(result.Event)[0]
}

// nextRecord waits for the next record of any delivery.
func (f *fixture) nextRecord() *storedpb.Record {
	ctx, cancel := context.WithTimeout(f.t.Context(), time.Minute)
	defer cancel()
	for len(f.unread) == 0 {
		msg, err := f.records.Next(ctx)
		require.NoError(f.t, err)
		f.unread = msg.Value.GetRecords()
	}
	record := f.unread[0]
	f.unread = f.unread[1:]
	return record
}

// finalRecords waits until n deliveries have ended, and returns their last records by delivery id.
func (f *fixture) finalRecords(n int) map[string]*storedpb.Record {
	final := map[string]*storedpb.Record{}
	for len(final) < n {
		if record := f.nextRecord(); record.GetState() != delivery.Pending {
			final[id.Delivery.Format(id.FromBytes(record.GetDelivery()))] = record
		}
	}
	return final
}

// awaitBacklog waits until the queues hold exactly this many deliveries in lanes, and nothing else.
func (f *fixture) awaitBacklog(inLanes int64) {
	require.Eventually(f.t, func() bool {
		backlog, err := f.Queues.Backlog(f.t.Context())
		return err == nil && backlog.Ready+backlog.Scheduled == 0 && backlog.InLanes == inLanes
	}, time.Minute, 5*time.Millisecond)
}

// received returns the ids of the requests since the last call, in order.
func (f *fixture) received() (ids []string) {
	for len(f.requests) > 0 {
		ids = append(ids, <-f.requests)
	}
	return ids
}
