package core

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const manyEvents = 5000

// publishMany publishes in the background, and retries with the same idempotency keys when a call's outcome is unknown.
// The returned function waits for it to finish and returns the delivery ids.
func publishMany(t *testing.T, tenant *harness.Tenant, eventType string) func() []string {
	const batchSize = 20
	ids := make([]string, manyEvents)
	publishBatch := func(ctx context.Context, first int) error {
		request := &pb.PublishBatchRequest{TenantId: tenant.ID}
		for i := first; i < first+batchSize; i++ {
			request.Events = append(request.Events, &pb.Event{
				Type: eventType, Body: fmt.Appendf(nil, `{"n":%d}`, i), IdempotencyKey: fmt.Sprint(i),
			})
		}
		response, err := tenant.API.PublishBatch(ctx, request)
		for i, result := range response.GetResults() {
			if failure := result.GetError(); failure != nil {
				return status.Error(codes.Code(failure.GetCode()), failure.GetMessage())
			}
			ids[first+i] = result.GetDeliveryIds()[0]
		}
		return err
	}

	var next atomic.Int64
	callers, ctx := errgroup.WithContext(t.Context())
	for range 4 {
		callers.Go(func() error {
			for {
				first := int(next.Add(batchSize)) - batchSize
				if first >= manyEvents {
					return nil
				}
				if err := harness.Poll(harness.WaitTimeout, func() error { return publishBatch(ctx, first) }); err != nil {
					return err
				}
			}
		})
	}
	return func() []string {
		require.NoError(t, callers.Wait())
		return ids
	}
}

func requireSameIDs(t *testing.T, want []string, got []*pb.Delivery) {
	t.Helper()
	require.Equal(t, slices.Sorted(slices.Values(want)), slices.Sorted(slices.Values(idsOf(got))))
}

func TestKillLosesNoEventAndNoRetry(t *testing.T) {
	t.Parallel()
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		var killed atomic.Bool
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
		failing := harness.NewReceiver(t, func(w http.ResponseWriter, _ *http.Request) {
			if !killed.Load() {
				w.WriteHeader(http.StatusInternalServerError)
			}
		})
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, EventTypes: []string{"many"}})
		tenant.Endpoint(&pb.Endpoint{
			Url: failing.URL, EventTypes: []string{"retried"},
			Policy: harness.Retries(slices.Repeat([]time.Duration{5 * time.Second}, 50)...),
		})
		waiting := tenant.SendMany("retried", 20)
		for _, id := range waiting {
			tenant.AwaitAttempts(id, 1)
		}

		published := publishMany(t, tenant, "many")
		receiver.Await(manyEvents / 4)
		sys.Kill(t)
		require.Less(t, len(arrivals(receiver)), manyEvents, "the kill came too late to prove anything")
		killed.Store(true)
		sys.Start(t)

		ids := published()
		receiver.Await(manyEvents)
		requireSameIDs(t, append(waiting, ids...), tenant.AwaitCount(harness.Delivered, len(ids)+len(waiting)))
		arrived := arrivals(receiver)
		require.Len(t, arrived, manyEvents)
		for _, id := range ids {
			require.Positive(t, arrived[id], id)
		}
	})
}

func TestGracefulRestartRepeatsNothing(t *testing.T) {
	t.Parallel()
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		tenant := sys.Tenant(t)
		receiver := harness.NewCustomReceiver(t, func(server *httptest.Server) { server.Config.IdleTimeout = time.Second })
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(soon, soon, soon)})

		published := publishMany(t, tenant, "many")
		receiver.Await(manyEvents / 4)
		sys.Restart(t)
		ids := published()
		receiver.Await(manyEvents)
		requireSameIDs(t, ids, tenant.AwaitCount(harness.Delivered, manyEvents))

		// Unacknowledged messages would be sent again, so the count is final only once the broker is empty.
		sys.AwaitIdle(t)
		require.Len(t, arrivals(receiver), manyEvents)
		require.Equal(t, manyEvents, receiver.Count())
		require.Less(t, receiver.Connections(), manyEvents/5, "connections are reused, though the receiver closes idle ones")
	})
}

func TestRequestInFlightFinishesOnSIGTERM(t *testing.T) {
	t.Parallel()
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Slow(2*time.Second, harness.Status(200)))
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
		id := tenant.Send(`{}`)
		receiver.Await(1)
		sys.Restart(t)
		tenant.AwaitState(id, harness.Delivered)
		sys.AwaitIdle(t)
		require.Equal(t, []int{200}, statusesOf(tenant.Attempts(id)))
		require.Equal(t, 1, receiver.Count())
	})
}

func TestLongPlanRunsToItsEndThroughARestart(t *testing.T) {
	t.Parallel()
	const retries = 40
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
		tenant.Endpoint(&pb.Endpoint{
			Url: receiver.URL, Policy: harness.Retries(slices.Repeat([]time.Duration{soon}, retries)...),
		})
		id := tenant.Send(`{}`)
		receiver.Await(retries / 2)
		sys.Restart(t)
		tenant.AwaitState(id, harness.Expired)
		sys.AwaitIdle(t)
		require.Len(t, tenant.Attempts(id), retries+1)
		require.Equal(t, map[string]int{id: retries + 1}, arrivals(receiver))
	})
}

// While the broker is frozen, writes time out and are retried. After it resumes, it may store both the original write
// and the retry.
func TestStalledBrokerDoesNotDuplicateQueuedDeliveries(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t)
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	const endpoints, events = 10, 500
	var paused []string
	for range endpoints {
		paused = append(paused, tenant.Endpoint(&pb.Endpoint{Url: receiver.URL}).GetId())
		tenant.Pause(paused[len(paused)-1])
	}
	dispatcher, broker := sys.Process(harness.Dispatcher), sys.Brokers[0]
	dispatcher.Stop(t)
	tenant.SendMany("held", events)
	conn := harness.JetStream(t, sys.NATSURL()).Conn()
	writes, err := conn.SubscribeSync("ringback.lanes.*.*.*")
	require.NoError(t, err)
	require.NoError(t, writes.AutoUnsubscribe(1))
	require.NoError(t, conn.Flush())

	dispatcher.Launch(t)
	_, err = writes.NextMsg(harness.WaitTimeout)
	require.NoError(t, err)
	broker.Freeze(t) // Freeze at the first write, so that others are still in flight.
	dispatcher.AwaitLog(t, "lost NATS")
	broker.Unfreeze(t)

	harness.Eventually(t, func() error {
		if status, err := sys.Status(t); err != nil || status.GetReady() > 0 || status.GetInLanes() != endpoints*events {
			return fmt.Errorf("the lanes do not hold each delivery once: %v, %w", status, err)
		}
		return nil
	})
}
