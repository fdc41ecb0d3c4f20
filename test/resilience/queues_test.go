package resilience

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// withOpenBroker runs a test on `up` and on separate services, both with a broker that the test can connect to. The
// short takeover time also shortens the reconciler's grace period.
func withOpenBroker(t *testing.T, test func(*testing.T, *harness.System, jetstream.JetStream)) {
	takeover := harness.Set("takeover-after", "5s")
	t.Run("up", func(t *testing.T) {
		t.Parallel()
		broker := harness.NewBroker(t, "")
		broker.Start(t)
		url := "nats://" + broker.Addr
		test(t, harness.Up(t, takeover, harness.Set("nats-url", url)), harness.JetStream(t, url))
	})
	t.Run("separate", func(t *testing.T) {
		t.Parallel()
		sys := harness.Separate(t, takeover, harness.Replicas(harness.Ingest, 2), harness.Replicas(harness.Dispatcher, 2))
		test(t, sys, harness.JetStream(t, sys.NATSURL()))
	})
}

func purgeSubject(t *testing.T, js jetstream.JetStream, name, subject string) {
	stream, err := js.Stream(t.Context(), name)
	require.NoError(t, err)
	require.NoError(t, stream.Purge(t.Context(), jetstream.WithPurgeSubject(subject)))
}

func awaitQueued(t *testing.T, sys *harness.System, scheduled, inLanes int) {
	harness.Eventually(t, func() error {
		status, err := sys.Status(t)
		if status.GetReady() != 0 || status.GetScheduled() != int64(scheduled) || status.GetInLanes() != int64(inLanes) {
			return errors.Join(err, fmt.Errorf("the status is %v", status))
		}
		return nil
	})
}

// requestsPerDelivery returns how many deliveries the receiver got once, twice, and so on.
func requestsPerDelivery(receiver *harness.Receiver) map[int]int {
	byID, histogram := map[string]int{}, map[int]int{}
	for _, request := range receiver.Requests() {
		byID[request.ID()]++
	}
	for _, count := range byID {
		histogram[count]++
	}
	return histogram
}

func TestLostQueueEntriesAreQueuedAgain(t *testing.T) {
	t.Parallel()
	withOpenBroker(t, func(t *testing.T, sys *harness.System, js jetstream.JetStream) {
		const retries, held, inOrder = 100, 50, 10
		tenant := sys.Tenant(t)
		failing := harness.NewReceiver(t, harness.PerDelivery(harness.Status(500), harness.Status(200)))
		paused, ordered := harness.NewReceiver(t), harness.NewReceiver(t)
		tenant.Endpoint(&pb.Endpoint{
			Id: "a", Url: failing.URL, EventTypes: []string{"a"}, Policy: harness.Retries(time.Second),
		})
		tenant.Endpoint(&pb.Endpoint{Id: "b", Url: paused.URL, EventTypes: []string{"b"}})
		tenant.Endpoint(&pb.Endpoint{
			Id: "c", Url: ordered.URL, EventTypes: []string{"c"}, Policy: &pb.Policy{Ordered: new(true)},
		})
		tenant.Pause("b")
		tenant.Pause("c")
		tenant.SendMany("b", held)
		orderedIDs := tenant.SendMany("c", inOrder)
		awaitQueued(t, sys, 0, held+inOrder)

		// The endpoint is paused during the first attempts, so its retries cannot be sent before the purge.
		release := make(chan struct{})
		failing.SetResponses(harness.PerDelivery(harness.Hold(release, harness.Status(500)), harness.Status(200)))
		tenant.Update("a", &pb.Endpoint{Policy: &pb.Policy{MaxInFlight: new(int32(retries))}})
		tenant.SendMany("a", retries)
		failing.Await(retries)
		tenant.Pause("a")
		close(release)
		for _, p := range sys.Processes(harness.Dispatcher) {
			p.Stop(t)
		}
		purgeSubject(t, js, "RINGBACK_RETRIES", "ringback.retries.>")
		purgeSubject(t, js, "RINGBACK_BATCHES", "ringback.batches.>")
		purgeSubject(t, js, "RINGBACK_LANES", "ringback.lanes.*.*.*")
		sys.Start(t)
		for _, id := range []string{"a", "b", "c"} {
			tenant.Resume(id)
		}

		tenant.AwaitCount(harness.Delivered, retries+held+inOrder)
		sys.AwaitIdle(t)
		require.Equal(t, map[int]int{2: retries}, requestsPerDelivery(failing))
		require.Equal(t, map[int]int{1: held}, requestsPerDelivery(paused))
		for i, request := range ordered.Await(inOrder) {
			require.Equal(t, orderedIDs[i], request.ID())
		}
		// The reconciler counts and logs the entries after it has stored them, so they can be delivered first.
		counted := func() float64 { return sys.Metric(t, "ringback_reconciled_total", `reason="lost"`) }
		harness.Await(t, func() bool {
			return counted() >= retries+held+inOrder && strings.Contains(sys.Log(), "queue entries were lost")
		}, "not all lost deliveries are counted and logged")
		require.EqualValues(t, retries+held+inOrder, counted())
	})
}

// All of these deliveries are overdue, and in an intact queue. One lost delivery shows that the reconciler has run.
func TestWaitingDeliveriesAreNotQueuedAgain(t *testing.T) {
	t.Parallel()
	withOpenBroker(t, func(t *testing.T, sys *harness.System, js jetstream.JetStream) {
		const n = 100
		waiting, control, release := sys.Tenant(t), sys.Tenant(t), make(chan struct{})
		hanging, healthy := harness.NewReceiver(t, harness.Hold(release, harness.Status(200))), harness.NewReceiver(t)
		policy := &pb.Policy{Timeout: durationpb.New(time.Minute), MaxInFlight: new(int32(2))}
		waiting.Endpoint(&pb.Endpoint{Url: hanging.URL, EventTypes: []string{"hangs"}, Policy: policy})
		waiting.Endpoint(&pb.Endpoint{Url: hanging.URL, EventTypes: []string{"in-flight"}, Policy: policy})
		waiting.Endpoint(&pb.Endpoint{Id: "paused", Url: healthy.URL, EventTypes: []string{"paused"}})
		waiting.Pause("paused")
		waiting.SendMany("hangs", n)
		waiting.SendMany("paused", n)
		waiting.SendMany("in-flight", 1)

		failsOnce := harness.NewReceiver(t, harness.Status(500), harness.Status(200))
		control.Endpoint(&pb.Endpoint{Url: failsOnce.URL, Policy: harness.Retries(5 * time.Second)})
		lost := control.Send(`{}`)
		harness.Await(t, func() bool {
			purgeSubject(t, js, "RINGBACK_RETRIES", "ringback.retries.waiting.>")
			return failsOnce.Count() > 1
		}, "the lost retry was not sent")
		control.AwaitState(lost, harness.Delivered)

		close(release)
		waiting.Resume("paused")
		waiting.AwaitCount(harness.Delivered, 2*n+1)
		sys.AwaitIdle(t)
		require.Equal(t, map[int]int{1: n + 1}, requestsPerDelivery(hanging))
		require.Equal(t, map[int]int{1: n}, requestsPerDelivery(healthy))
		require.EqualValues(t, 1, sys.Metric(t, "ringback_reconciled_total", `reason="lost"`))
	})
}

func TestDamagedPayloadEndsItsDelivery(t *testing.T) {
	t.Parallel()
	withOpenBroker(t, func(t *testing.T, sys *harness.System, js jetstream.JetStream) {
		payloads, err := js.Stream(t.Context(), "OBJ_RINGBACK_PAYLOADS")
		require.NoError(t, err)
		for _, replacement := range []string{"", "other bytes"} {
			tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
			endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
			tenant.Pause(endpoint.GetId())
			id := tenant.Send(`"` + strings.Repeat("x", 600<<10) + `"`)
			chunk, err := payloads.GetLastMsgForSubject(t.Context(), "$O.RINGBACK_PAYLOADS.C.>")
			require.NoError(t, err)
			require.NoError(t, payloads.DeleteMsg(t.Context(), chunk.Sequence))
			if replacement != "" {
				_, err = js.Publish(t.Context(), chunk.Subject, []byte(replacement))
				require.NoError(t, err)
			}
			tenant.Resume(endpoint.GetId())
			require.Contains(t, tenant.AwaitState(id, harness.Cancelled).GetStateReason(), "could not be read")
			require.Regexp(t, "cannot read a delivery's event.*"+id, sys.Log())
			require.Zero(t, receiver.Count())
		}
	})
}

func TestDeliveryRules(t *testing.T) {
	t.Parallel()
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		sys.RunSubtests(t, deliveryExpiresWhereverItWaits, repeatedManualRetrySendsOneRequest,
			manualRetryOfAPausedEndpointDoesNotStall, massFailureRunsEachPlanOnce)
	})
}

// The policy is shortened while the deliveries wait, so no queue has any reason to hand them to a dispatcher.
func deliveryExpiresWhereverItWaits(t *testing.T, sys *harness.System) {
	const n = 60
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(time.Hour)})
	for _, id := range tenant.SendMany("scheduled", n) {
		tenant.AwaitAttempts(id, 1)
	}
	tenant.Pause(endpoint.GetId())
	tenant.Update(endpoint.GetId(), &pb.Endpoint{Policy: &pb.Policy{ExpireAfter: durationpb.New(time.Second)}})
	tenant.AwaitCount(harness.Expired, n)
	require.Equal(t, n, receiver.Count())
}

// blockedEndpoint returns an expired delivery whose endpoint has its only slot taken until release is called.
func blockedEndpoint(t *testing.T, tenant *harness.Tenant) (id string, receiver *harness.Receiver, release func()) {
	released := make(chan struct{})
	receiver = harness.NewReceiver(t,
		harness.Status(500), harness.Hold(released, harness.Status(200)), harness.Status(500))
	policy := harness.Retries()
	policy.MaxInFlight, policy.Timeout = new(int32(1)), durationpb.New(time.Minute)
	tenant.Endpoint(&pb.Endpoint{Id: "main", Url: receiver.URL, Policy: policy})
	id = tenant.Send(`{}`)
	tenant.AwaitState(id, harness.Expired)
	tenant.Send(`{}`)
	receiver.Await(2)
	return id, receiver, func() { close(released) }
}

func retryManually(t *testing.T, tenant *harness.Tenant, id string) {
	_, err := tenant.API.RetryDelivery(t.Context(), &pb.RetryDeliveryRequest{TenantId: tenant.ID, Id: id})
	require.NoError(t, err)
}

func repeatedManualRetrySendsOneRequest(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	id, _, release := blockedEndpoint(t, tenant)
	for range 3 {
		retryManually(t, tenant, id)
	}
	release()
	tenant.AwaitAttempts(id, 2)
	// This call comes after the first has been sent, so it counts. It also queues behind the two repeats.
	retryManually(t, tenant, id)
	tenant.AwaitAttempts(id, 3)
	tenant.AwaitState(tenant.Send(`{}`), harness.Expired)
	require.Len(t, tenant.Attempts(id), 3)
}

func manualRetryOfAPausedEndpointDoesNotStall(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	id, receiver, release := blockedEndpoint(t, tenant)
	tenant.Pause("main")
	tenant.Send(`{}`) // This delivery suspends the endpoint's lane.
	retryManually(t, tenant, id)
	// Without a slot, the retry moves to a lane after a tenth of a second. This delivery takes longer than that.
	other := sys.Tenant(t)
	other.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t, harness.Slow(time.Second, harness.Status(200))).URL})
	other.AwaitState(other.Send(`{}`), harness.Delivered)
	release()
	tenant.AwaitAttempts(id, 2)
	require.Equal(t, 3, receiver.Count())
}

func massFailureRunsEachPlanOnce(t *testing.T, sys *harness.System) {
	const n = 500
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(100*time.Millisecond, time.Second)})
	tenant.SendMany("a", n)
	tenant.AwaitCount(harness.Expired, n)
	require.Equal(t, map[int]int{3: n}, requestsPerDelivery(receiver))
}

// One request of each event hangs, so the events are not acknowledged although the retries of their other deliveries
// have been stored. The crash then makes JetStream redeliver them all.
func TestCrashDoesNotDoubleRetryPlansInBatches(t *testing.T) {
	t.Parallel()
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		const n = 200
		tenant, failing := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
		hanging := harness.NewReceiver(t, harness.Hang())
		policy := harness.Retries(time.Hour)
		policy.MaxInFlight, policy.Timeout = new(int32(n)), durationpb.New(time.Minute)
		tenant.Endpoint(&pb.Endpoint{Url: hanging.URL, Policy: policy})
		policy.RetryDelays[0] = durationpb.New(20 * time.Second)
		tenant.Endpoint(&pb.Endpoint{Url: failing.URL, Policy: policy})
		tenant.SendMany("a", n)
		hanging.Await(n)
		harness.Await(t, func() bool {
			status, err := sys.Status(t)
			return err == nil && status.GetScheduled() >= n
		}, "the retries were not scheduled")

		for _, p := range sys.Processes(harness.Dispatcher) {
			p.Kill(t)
		}
		hanging.SetResponses(harness.Status(200))
		sys.Start(t)
		tenant.AwaitCount(harness.Expired, n)
		sys.AwaitIdle(t)
		// A doubled plan would send the first attempt twice, and then also the retry twice.
		retries := 0
		for _, d := range tenant.Deliveries(&pb.ListDeliveriesRequest{States: []pb.DeliveryState{harness.Expired}}) {
			for _, attempt := range tenant.Attempts(d.GetId()) {
				if attempt.GetTrigger() == pb.Trigger_TRIGGER_RETRY {
					retries++
				}
			}
		}
		require.Greater(t, failing.Count(), 2*n, "the crash must have repeated some first attempts")
		require.Equal(t, n, retries)
	}, harness.Set("takeover-after", "5s"))
}
