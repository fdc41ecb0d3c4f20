package profiles

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// TestCoalescing runs two ingest replicas, which receive calls alternately, and two dispatchers.
func TestCoalescing(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Replicas(harness.Ingest, 2), harness.Replicas(harness.Dispatcher, 2))
	t.Run("running", func(t *testing.T) {
		sys.RunSubtests(t, oneCallWhenTheWindowCloses, manyAtOnce, windowsAreIndependent, changeDuringARetryDelay,
			changeDuringACall, steadyChanges)
	})
	t.Run("through a restart", func(t *testing.T) { windowSurvives(t, sys) })
}

func coalescing(url string, window time.Duration, delays ...time.Duration) *pb.Endpoint {
	endpoint := &pb.Endpoint{Url: url, RawBody: true, Policy: harness.Retries(delays...)}
	endpoint.Policy.CoalesceWindow, endpoint.Policy.Timeout = durationpb.New(window), durationpb.New(time.Minute)
	return endpoint
}

// dueLater reports whether a delivery has been assigned to a coalescing window.
func dueLater(d *pb.Delivery) bool {
	return d.GetNextAttemptAt().AsTime().After(d.GetCreatedAt().AsTime())
}

// awaitCoalesced waits for the deliveries to end, and requires that each was delivered or was coalesced into one that
// was. It returns the ids of the delivered ones.
func awaitCoalesced(t *testing.T, tenant *harness.Tenant, ids []string) (delivered []string) {
	t.Helper()
	ended := map[string]*pb.Delivery{}
	for _, id := range ids {
		ended[id] = tenant.AwaitDelivery(id, func(d *pb.Delivery) bool { return d.GetState() != harness.Pending })
		if ended[id].GetState() == harness.Delivered {
			delivered = append(delivered, id)
		}
	}
	for _, d := range ended {
		for steps := 0; d.GetState() != harness.Delivered; steps++ {
			require.Equal(t, harness.Coalesced, d.GetState())
			require.Less(t, steps, len(ids), "the carriers go round in a circle")
			d = ended[d.GetCoalescedInto()]
		}
	}
	return delivered
}

func oneCallWhenTheWindowCloses(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(coalescing(receiver.URL, time.Second))
	tenant.Pause(endpoint.GetId()) // So that a slow machine cannot split the changes between two windows.
	var ids []string
	for i := range 6 {
		ids = append(ids, tenant.Send(fmt.Sprint(i)))
	}
	opened := tenant.AwaitState(ids[0], harness.Coalesced).GetCreatedAt().AsTime()
	tenant.AwaitCount(harness.Coalesced, 5)
	tenant.Resume(endpoint.GetId())

	require.Equal(t, ids[5:], awaitCoalesced(t, tenant, ids))
	require.Equal(t, 1, receiver.Count())
	call := receiver.Requests()[0]
	require.Equal(t, ids[5], call.ID())
	require.Equal(t, "5", string(call.Body))
	require.False(t, call.At.Before(opened.Add(time.Second)))
}

func manyAtOnce(t *testing.T, sys *harness.System) {
	const n = 40
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(coalescing(receiver.URL, time.Hour))
	var callers errgroup.Group
	for range n {
		callers.Go(func() error {
			_, err := tenant.API.Publish(t.Context(),
				&pb.PublishRequest{TenantId: tenant.ID, Event: &pb.Event{Type: "changed"}})
			return err
		})
	}
	require.NoError(t, callers.Wait())

	tenant.AwaitCount(harness.Coalesced, n-1)
	require.Len(t, tenant.AwaitCount(harness.Pending, 1), 1)
	require.Zero(t, receiver.Count())
}

func windowsAreIndependent(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(coalescing(receiver.URL, time.Hour))
	tenant.Endpoint(coalescing(receiver.URL, time.Hour))
	publish := func(eventType string, subjects ...string) []string {
		return tenant.Publish(&pb.Event{Type: eventType, Subjects: subjects}).GetDeliveryIds()
	}
	replaced := publish("a", "x", "y")
	waiting := slices.Concat(publish("b", "x", "y"), publish("a", "x"), publish("a"), publish("a", "y", "x"))

	for _, id := range replaced {
		d := tenant.AwaitState(id, harness.Coalesced)
		require.Contains(t, waiting[6:], d.GetCoalescedInto())
		require.Equal(t, d.GetEndpointId(), tenant.AwaitDelivery(d.GetCoalescedInto(), dueLater).GetEndpointId())
	}
	for _, id := range waiting {
		require.Equal(t, harness.Pending, tenant.AwaitDelivery(id, dueLater).GetState())
	}
}

func changeDuringARetryDelay(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	tenant.Endpoint(coalescing(receiver.URL, 10*time.Millisecond, time.Hour))
	failed := tenant.AwaitDelivery(tenant.Send(`1`), attempted)

	latest := tenant.AwaitDelivery(tenant.Send(`2`), dueLater)
	require.WithinDuration(t, failed.GetNextAttemptAt().AsTime(), latest.GetNextAttemptAt().AsTime(), rounding)
	require.Zero(t, latest.GetAttemptCount())
	require.Equal(t, latest.GetId(), tenant.AwaitState(failed.GetId(), harness.Coalesced).GetCoalescedInto())
	require.Equal(t, 1, receiver.Count())
}

func changeDuringACall(t *testing.T, sys *harness.System) {
	for status, state := range map[int]pb.DeliveryState{200: harness.Delivered, 500: harness.Coalesced} {
		release := make(chan struct{})
		tenant, receiver := sys.Tenant(t),
			harness.NewReceiver(t, harness.Hold(release, harness.Status(status)), harness.Status(200))
		tenant.Endpoint(coalescing(receiver.URL, 10*time.Millisecond, time.Hour))
		first := tenant.Send(`1`)
		receiver.Await(1)
		tenant.AwaitState(tenant.Send(`2`), harness.Delivered)
		close(release)
		tenant.AwaitState(first, state)
		require.Equal(t, 2, receiver.Count())
	}
}

// steadyChanges checks that windows close even while changes keep arriving.
func steadyChanges(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(coalescing(receiver.URL, 30*time.Millisecond))
	var ids []string
	for len(ids) < 40 {
		ids = append(ids, tenant.Send(`{}`))
	}
	delivered := awaitCoalesced(t, tenant, ids)
	require.Contains(t, delivered, ids[len(ids)-1], "no call began after the last change")
	var called []string
	for _, request := range receiver.Requests() {
		called = append(called, request.ID())
	}
	require.ElementsMatch(t, delivered, called)
}

func windowSurvives(t *testing.T, sys *harness.System) {
	long, short, receiver := sys.Tenant(t), sys.Tenant(t), harness.NewReceiver(t)
	long.Endpoint(coalescing(receiver.URL+"/long", time.Hour))
	held := short.Endpoint(coalescing(receiver.URL+"/short", time.Second)).GetId()
	short.Pause(held)
	before, ids := long.AwaitDelivery(long.Send(`1`), dueLater), []string{short.Send(`1`)}
	short.AwaitDelivery(ids[0], dueLater)

	sys.Stop(t)
	sys.Brokers[0].Kill(t)
	sys.Start(t)

	after := long.AwaitDelivery(long.Send(`2`), dueLater)
	require.WithinDuration(t, before.GetNextAttemptAt().AsTime(), after.GetNextAttemptAt().AsTime(), rounding)
	require.Equal(t, after.GetId(), long.AwaitState(before.GetId(), harness.Coalesced).GetCoalescedInto())

	ids = append(ids, short.Send(`2`))
	short.AwaitState(ids[0], harness.Coalesced)
	short.Resume(held)
	require.Equal(t, ids[1:], awaitCoalesced(t, short, ids))
	require.Equal(t, 1, receiver.Count())
}
