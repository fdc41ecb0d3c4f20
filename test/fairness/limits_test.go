package fairness

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func testMaxInFlight(t *testing.T, sys *harness.System) {
	unblock := make(chan struct{})
	tenant, receiver := sys.Tenant(t),
		harness.NewReceiver(t, harness.Hold(unblock, harness.Slow(10*time.Millisecond, harness.Status(200))))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: longTimeout(4)})
	tenant.SendMany("a", 120)
	awaitOpen(t, receiver, 4)
	close(unblock)

	for _, delivery := range tenant.AwaitCount(harness.Delivered, 120) {
		require.EqualValues(t, 1, delivery.GetAttemptCount(), "waiting for a slot is no attempt")
	}
	require.Equal(t, 4, receiver.Peak())
}

func testRate(t *testing.T, sys *harness.System) {
	const perSecond, n = 20, 60
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: &pb.Policy{RatePerSecond: new(float64(perSecond))}})
	began := time.Now()
	tenant.SendMany("a", n)

	requests := receiver.Await(n)
	slices.SortFunc(requests, func(a, b harness.Request) int { return a.At.Compare(b.At) })
	for i, request := range requests {
		require.GreaterOrEqual(t, request.At.Sub(began), time.Duration(i)*time.Second/perSecond, "request %d came early", i)
	}
	require.Len(t, tenant.AwaitCount(harness.Delivered, n), receiver.Count())
}

func testHostCap(t *testing.T, sys *harness.System) {
	crowded, release := held(t)
	tenant, neighbour, elsewhere := sys.Tenant(t), sys.Tenant(t), harness.NewReceiver(t)
	for i := range 30 {
		tenant.Endpoint(&pb.Endpoint{
			Url: fmt.Sprint(crowded.URL, "/", i), EventTypes: []string{"crowded"}, Policy: longTimeout(32),
		})
	}
	tenant.Endpoint(&pb.Endpoint{Url: elsewhere.URL, EventTypes: []string{harness.EventType}})
	neighbour.Endpoint(&pb.Endpoint{Url: crowded.URL, Policy: longTimeout(32)})
	tenant.SendMany("crowded", 3)
	awaitOpen(t, crowded, hostCap)

	tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
	neighbour.Send(`{}`)
	awaitOpen(t, crowded, hostCap+1)

	release()
	tenant.AwaitCount(harness.Delivered, 91)
	require.Equal(t, hostCap+1, crowded.Peak(), "the cap is each tenant's own")
	require.Equal(t, 91, crowded.Count())
}

func testFullEndpointOnASharedHost(t *testing.T, sys *harness.System) {
	unblock := make(chan struct{})
	defer close(unblock)
	tenant, host := sys.Tenant(t), harness.NewReceiver(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/hangs" {
			harness.Hold(unblock, harness.Status(200))(w, r)
		}
	})
	tenant.Endpoint(&pb.Endpoint{
		Url: host.URL + "/hangs", EventTypes: []string{"hangs"}, Policy: longTimeout(hostCap - 1),
	})
	tenant.Endpoint(&pb.Endpoint{Url: host.URL, EventTypes: []string{"healthy"}})
	tenant.SendMany("hangs", 40)
	awaitOpen(t, host, hostCap-1)
	tenant.SendMany("healthy", 40)
	require.Len(t, tenant.AwaitCount(harness.Delivered, 40), 40)
}

func testOverload(t *testing.T, sys *harness.System) {
	const maxInFlight = 8
	url := func(handler http.HandlerFunc) string { return harness.NewReceiver(t, handler).URL }
	for name, overloaded := range map[string]string{
		"429": url(harness.Status(429)), "502": url(harness.Status(502)), "503": url(harness.Status(503)),
		"504":     url(harness.Status(504)),
		"timeout": url(harness.Hang()), "refused": "http://" + harness.Addr(t),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tenant, policy := sys.Tenant(t), harness.Retries()
			policy.MaxInFlight = new(int32(maxInFlight))
			if name == "timeout" {
				policy.Timeout = durationpb.New(50 * time.Millisecond)
			}
			endpoint := tenant.Endpoint(&pb.Endpoint{Url: overloaded, Policy: policy})
			tenant.SendMany("a", 4)
			tenant.AwaitCount(harness.Expired, 4)

			// A 500 counts as neither overload nor success, so the reduced concurrency limit stays the same.
			probed := harness.NewReceiver(t, harness.Slow(30*time.Millisecond, harness.Status(500)))
			tenant.Update(endpoint.GetId(), &pb.Endpoint{
				Url: probed.URL, Policy: &pb.Policy{Timeout: durationpb.New(time.Minute)},
			})
			tenant.SendMany("a", 6)
			tenant.AwaitCount(harness.Expired, 10)
			require.Equal(t, 1, probed.Peak())

			well := harness.NewReceiver(t)
			tenant.Update(endpoint.GetId(), &pb.Endpoint{Url: well.URL})
			tenant.SendMany("a", maxInFlight)
			tenant.AwaitCount(harness.Delivered, maxInFlight)
			well.SetResponses(harness.Hang())
			tenant.SendMany("a", maxInFlight)
			awaitOpen(t, well, maxInFlight)
			well.Server.CloseClientConnections()
		})
	}
}

func testLocalShare(t *testing.T, sys *harness.System) {
	receiver, release := held(t)
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: longTimeout(6)})
	sys.Redis.Kill(t)
	harness.Await(t, func() bool { return sys.Metric(t, "ringback_limiter_degraded") == 3 },
		"a dispatcher has not noticed that Redis is unavailable")

	tenant.SendMany("a", 60)
	awaitOpen(t, receiver, 6)
	release()
	receiver.Await(60)
	require.Equal(t, 6, receiver.Peak())
}
