package options

import (
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// poller polls one endpoint with a key that has only the scope `poll`.
type poller struct {
	t        *testing.T
	api      *harness.Client
	tenant   *harness.Tenant
	endpoint string
}

func newPoller(t *testing.T, sys *harness.System, tenant *harness.Tenant, endpoint *pb.Endpoint) poller {
	endpoint.Polling = true
	api := sys.Client(harness.Bearer(tenant.Key(pb.Scope_SCOPE_POLL).GetSecret()))
	return poller{t, api, tenant, tenant.Endpoint(endpoint).GetId()}
}

func (p poller) tryPoll(maxEvents int32, wait, lease time.Duration) (ids []string, err error) {
	response, err := p.api.PollDeliveries(p.t.Context(), &pb.PollDeliveriesRequest{
		TenantId: p.tenant.ID, Id: p.endpoint, MaxEvents: maxEvents, Wait: durationpb.New(wait), Lease: durationpb.New(lease),
	})
	for _, event := range response.GetEvents() {
		ids = append(ids, event.GetId())
	}
	return ids, err
}

func (p poller) poll(wait, lease time.Duration) []string {
	ids, err := p.tryPoll(0, wait, lease)
	require.NoError(p.t, err)
	return ids
}

// take waits for deliveries, and leases them for an hour.
func (p poller) take() []string {
	ids := p.poll(55*time.Second, time.Hour)
	require.NotEmpty(p.t, ids)
	return ids
}

func (p poller) tryAck(ids ...string) (int, error) {
	response, err := p.api.AckDeliveries(p.t.Context(), &pb.AckDeliveriesRequest{
		TenantId: p.tenant.ID, Id: p.endpoint, Ids: ids,
	})
	return int(response.GetAcknowledged()), err
}

func (p poller) ack(ids ...string) int {
	n, err := p.tryAck(ids...)
	require.NoError(p.t, err)
	return n
}

func pollingLeasesAndAcknowledges(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	p := newPoller(t, sys, tenant, &pb.Endpoint{EventTypes: []string{"a"}})
	other := newPoller(t, sys, tenant, &pb.Endpoint{EventTypes: []string{"b"}})
	require.Empty(t, p.poll(0, 0))

	id, foreign := send(tenant, &pb.Event{Type: "a"}), send(tenant, &pb.Event{Type: "b"})
	leased := time.Now()
	require.Equal(t, []string{id}, p.poll(50*time.Second, 700*time.Millisecond))
	require.Equal(t, []string{id}, p.poll(50*time.Second, time.Hour))
	require.Greater(t, time.Since(leased), 700*time.Millisecond)
	require.Empty(t, p.poll(0, 0))

	other.take()
	_, err := p.tryAck(id, foreign)
	harness.RequireCode(t, err, codes.NotFound, foreign)
	_, err = p.tryAck("nonsense")
	harness.RequireCode(t, err, codes.InvalidArgument, "not a delivery's id")
	require.Equal(t, 1, p.ack(id, id))
	require.Zero(t, p.ack(id))

	tenant.AwaitState(id, harness.Delivered)
	attempts := tenant.AwaitAttempts(id, 2)
	require.Contains(t, attempts[0].GetError().GetMessage(), "lease")
	require.True(t, attempts[1].GetSucceeded())
	tenant.AwaitState(foreign, harness.Pending)

	_, err = tenant.API.RetryDelivery(t.Context(), &pb.RetryDeliveryRequest{TenantId: tenant.ID, Id: id})
	require.NoError(t, err)
	require.Equal(t, []string{id}, p.take())
}

func pollingOverREST(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	p := newPoller(t, sys, tenant, &pb.Endpoint{Id: "e"})
	call := func(verb, body string) []byte {
		response := p.api.REST(t, "POST", tenant.Path+"/endpoints/e:"+verb, body)
		require.Equal(t, 200, response.Status, response.Body)
		return response.Body
	}
	require.JSONEq(t, `{"events": []}`, string(call("poll", "")))

	for _, exact := range []string{
		"{ \"a\" :\t1.10, \"b\": \"<\\u00e9>\",\n\"c\": 12345678901234567890123 }", `"` + strings.Repeat("x", 1<<20-2) + `"`,
	} {
		id := tenant.Send(exact)
		events := elementsOf(t, call("poll", `{"wait": "50s", "lease": "1m", "max_events": 5}`))
		require.Len(t, events, 1)
		require.Equal(t, id, events[0].ID)
		require.Equal(t, exact, string(events[0].Data))
		require.Regexp(t, `^\d{4}-.*\.\d{6}Z$`, events[0].Timestamp)
		require.JSONEq(t, `{"acknowledged": 1}`, string(call("ack", `{"ids": ["`+id+`"]}`)))
	}
}

func pollersShareAnEndpoint(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	p := newPoller(t, sys, tenant, &pb.Endpoint{})
	ids := tenant.SendMany("a", 200)
	var mu sync.Mutex
	var got []string
	var pollers sync.WaitGroup
	for range 4 {
		pollers.Go(func() {
			for done := false; !done && !t.Failed(); {
				polled, err := p.tryPoll(7, 200*time.Millisecond, time.Hour)
				assert.NoError(t, err)
				assert.LessOrEqual(t, len(polled), 7)
				_, err = p.tryAck(polled...)
				assert.NoError(t, err)
				mu.Lock()
				got = append(got, polled...)
				done = len(got) >= len(ids)
				mu.Unlock()
			}
		})
	}
	pollers.Wait()
	require.ElementsMatch(t, ids, got)
	tenant.AwaitCount(harness.Delivered, len(ids))
}

func pollingWaitsForAnEvent(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	p := newPoller(t, sys, tenant, &pb.Endpoint{Id: "e"})
	started := time.Now()
	require.Empty(t, p.poll(1500*time.Millisecond, 0))
	require.GreaterOrEqual(t, time.Since(started), 1500*time.Millisecond)

	tenant.Pause("e")
	id := tenant.Send(`{}`)
	require.Empty(t, p.poll(300*time.Millisecond, 0))
	polled := make(chan []string)
	go func() {
		ids, _ := p.tryPoll(0, 50*time.Second, 0)
		polled <- ids
	}()
	tenant.Resume("e")
	require.Equal(t, []string{id}, <-polled)
}

func pollingEndsLikeOtherDeliveries(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	p := newPoller(t, sys, tenant, &pb.Endpoint{Id: "e", Policy: &pb.Policy{ExpireAfter: durationpb.New(time.Second)}})
	expired := tenant.Send(`{}`)
	tenant.AwaitState(expired, harness.Expired)
	require.Empty(t, p.poll(0, 0))

	update(t, tenant, "e", &pb.Endpoint{}, "policy")
	cancelled, erased := tenant.Send(`{}`), tenant.Publish(&pb.Event{Type: "a", Body: []byte(`{}`)})
	_, err := tenant.API.CancelDelivery(t.Context(), &pb.CancelDeliveryRequest{TenantId: tenant.ID, Id: cancelled})
	require.NoError(t, err)
	_, err = sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: tenant.ID, Id: erased.GetId()})
	require.NoError(t, err)
	recoverAll(t, tenant)
	require.Equal(t, []string{expired}, p.take())
	p.ack(expired)
	tenant.AwaitState(expired, harness.Delivered)
	require.Empty(t, p.poll(200*time.Millisecond, 0))

	pending := tenant.Send(`{}`)
	p.take()
	_, err = tenant.API.DeleteEndpoint(t.Context(), &pb.DeleteEndpointRequest{TenantId: tenant.ID, Id: "e"})
	require.NoError(t, err)
	tenant.AwaitState(pending, harness.Cancelled)
}

func pollingCanBeTurnedOff(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	p := newPoller(t, sys, tenant, &pb.Endpoint{Id: "e"})
	ids := tenant.SendMany("a", 5)
	p.poll(50*time.Second, time.Second)
	update(t, tenant, "e", &pb.Endpoint{Url: receiver.URL}, "url", "polling")
	tenant.AwaitCount(harness.Delivered, len(ids))
	require.Equal(t, ids, slices.Sorted(slices.Values(requestIDs(receiver))))
	_, err := p.tryPoll(0, 0, 0)
	harness.RequireCode(t, err, codes.FailedPrecondition, "not a polling endpoint")
}

func TestLeasesSurviveARestart(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t)
	tenant := sys.Tenant(t)
	p := newPoller(t, sys, tenant, &pb.Endpoint{})
	leased := tenant.Send(`{}`)
	p.take()
	waiting := tenant.Send(`{}`)
	sys.Restart(t)
	harness.Eventually(t, func() error {
		_, err := p.tryAck()
		return err
	})
	require.Equal(t, []string{waiting}, p.take())
	require.Equal(t, 2, p.ack(leased, waiting))
	tenant.AwaitCount(harness.Delivered, 2)
	sys.AwaitIdle(t)
}
