package fairness

import (
	"net/http"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func ordered(delays ...time.Duration) *pb.Policy {
	policy := harness.Retries(delays...)
	policy.Ordered = new(true)
	return policy
}

// failsEvery fails each nth request, and so never two in a row.
func failsEvery(n int64) http.HandlerFunc {
	var count atomic.Int64
	return func(w http.ResponseWriter, _ *http.Request) {
		if count.Add(1)%n == 0 {
			w.WriteHeader(http.StatusInternalServerError)
		}
	}
}

// arrivals returns the delivery ids in order of arrival, without consecutive duplicates.
func arrivals(receiver *harness.Receiver) (ids []string) {
	for _, request := range receiver.Requests() {
		ids = append(ids, request.ID())
	}
	return slices.Compact(ids)
}

func testOrder(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, failsEvery(7))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: ordered(20*time.Millisecond, 20*time.Millisecond)})
	// Single events go through the live queue, and the burst between them through a bulk queue.
	accepted := []string{tenant.Send(`{}`), tenant.Send(`{}`)}
	accepted = append(accepted, tenant.SendMany("a", 80)...)
	accepted = append(accepted, tenant.Send(`{}`), tenant.Send(`{}`))

	tenant.AwaitCount(harness.Delivered, len(accepted))
	require.Equal(t, accepted, arrivals(receiver))
	require.Greater(t, receiver.Count(), len(accepted))
	require.Equal(t, 1, receiver.Peak())
}

func testFinalStatesUnblockTheLane(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500), harness.Status(500),
		harness.Status(503, "Retry-After", "3600"), harness.Status(200))
	policy := ordered(10 * time.Millisecond)
	policy.Timeout = durationpb.New(time.Minute) // This lengthens the retry plan, whose end caps Retry-After.
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: policy})
	ids := tenant.SendMany("a", 3)
	tenant.AwaitState(ids[0], harness.Expired)
	tenant.AwaitAttempts(ids[1], 1)
	require.Equal(t, ids[:2], arrivals(receiver), "the third waits behind a retry")

	_, err := tenant.API.CancelDelivery(t.Context(), &pb.CancelDeliveryRequest{TenantId: tenant.ID, Id: ids[1]})
	require.NoError(t, err)
	tenant.AwaitState(ids[2], harness.Delivered)
	require.Equal(t, 4, receiver.Count())
}

func TestCrashes(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Replicas(harness.Dispatcher, 3), harness.Set("takeover-after", "4s"))
	dispatchers := sys.Processes(harness.Dispatcher)
	inOrder, stuck := sys.Tenant(t), sys.Tenant(t)
	sequence, hanging := harness.NewReceiver(t, harness.Slow(5*time.Millisecond, failsEvery(9))),
		harness.NewReceiver(t, harness.Hang())
	inOrder.Endpoint(&pb.Endpoint{
		Url: sequence.URL, Policy: ordered(slices.Repeat([]time.Duration{10 * time.Millisecond}, 5)...),
	})
	stuck.Endpoint(&pb.Endpoint{Url: hanging.URL, Policy: longTimeout(3)})
	accepted := inOrder.SendMany("a", 90)
	stuck.SendMany("a", 10)
	awaitOpen(t, hanging, 3)
	hanging.SetResponses(harness.Status(200))

	for i, p := range dispatchers {
		sequence.Await(20 * (i + 1))
		p.Kill(t)
		p.Start(t)
	}
	stuck.AwaitCount(harness.Delivered, 10) // All slots were leased by a dispatcher that was killed.
	inOrder.AwaitCount(harness.Delivered, len(accepted))
	require.Equal(t, accepted, arrivals(sequence))
	for i, request := range slices.CompactFunc(sequence.Requests(),
		func(a, b harness.Request) bool { return a.ID() == b.ID() }) {
		require.Equal(t, i, number(t, request))
	}
}
