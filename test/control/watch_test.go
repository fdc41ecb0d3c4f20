package control

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func watch(t *testing.T, client *harness.Client, req *pb.WatchAttemptsRequest) pb.QueryService_WatchAttemptsClient {
	t.Helper()
	stream, err := client.WatchAttempts(t.Context(), req)
	require.NoError(t, err)
	_, err = stream.Header()
	require.NoError(t, err)
	return stream
}

func testWatch(t *testing.T, sys *harness.System) {
	const n = 150 // With their response bodies, ten times what the slow watcher's connection can buffer.
	tenant := sys.Tenant(t)
	flaky := tenant.Endpoint(&pb.Endpoint{
		Url: harness.NewReceiver(t, harness.Status(500), harness.Status(200)).URL, EventTypes: []string{harness.EventType},
		Policy: harness.Retries(time.Millisecond),
	})
	tenant.Endpoint(&pb.Endpoint{
		Url: harness.NewReceiver(t, harness.Body(200, strings.Repeat("x", 4096))).URL, EventTypes: []string{"bulk"},
	})
	narrow := tenant.API.At(t, sys.Process(harness.Query), grpc.WithStaticStreamWindowSize(64<<10))
	slow := watch(t, narrow, &pb.WatchAttemptsRequest{TenantId: tenant.ID})
	all := watch(t, tenant.API, &pb.WatchAttemptsRequest{TenantId: tenant.ID})
	one := watch(t, tenant.API, &pb.WatchAttemptsRequest{TenantId: tenant.ID, EndpointIds: []string{flaky.GetId()}})
	count := func(stream pb.QueryService_WatchAttemptsClient, want int) {
		for range want {
			_, err := stream.Recv()
			require.NoError(t, err)
		}
	}

	tenant.SendMany("bulk", n)
	count(all, n)
	id := tenant.Send(`{}`)
	for i, state := range []pb.DeliveryState{harness.Pending, harness.Delivered} {
		seen, err := one.Recv()
		require.NoError(t, err)
		require.Equal(t, id, seen.GetDelivery().GetId())
		require.Equal(t, state, seen.GetDelivery().GetState())
		require.EqualValues(t, i+1, seen.GetAttempt().GetNumber())
	}
	count(slow, n+2) // The slow watcher has delayed no other watcher and missed nothing.
}

func testStats(t *testing.T, sys *harness.System) {
	const responseTime = 20 * time.Millisecond
	tenant := sys.Tenant(t)
	receiver := harness.NewReceiver(t, harness.Slow(responseTime, harness.Status(500)),
		harness.Slow(responseTime, harness.Status(200)))
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(time.Millisecond)})
	tenant.SendMany("a", 3)
	tenant.AwaitCount(harness.Delivered, 3)
	tenant.Pause(endpoint.GetId())
	tenant.SendMany("a", 2)
	oldest := tenant.AwaitCount(harness.Pending, 2)[1].GetCreatedAt().AsTime()

	before := time.Since(oldest)
	stats, err := tenant.API.GetEndpointStats(t.Context(), &pb.GetEndpointStatsRequest{
		TenantId: tenant.ID, Id: endpoint.GetId(),
	})
	require.NoError(t, err)
	require.Equal(t, []int64{2, 4, 1}, []int64{stats.GetBacklog(), stats.GetAttempts(), stats.GetFailures()})
	require.InDelta(t, 0.75, stats.GetSuccessRate(), 1e-9)
	require.GreaterOrEqual(t, stats.GetBacklogAge().AsDuration(), before.Truncate(time.Second))
	require.LessOrEqual(t, stats.GetBacklogAge().AsDuration(), time.Since(oldest)+time.Millisecond)
	require.GreaterOrEqual(t, stats.GetMeanLatency().AsDuration(), responseTime)
	var attempts int64
	for _, bucket := range stats.GetBuckets() {
		attempts += bucket.GetAttempts()
	}
	require.Greater(t, len(stats.GetBuckets()), 20)
	require.EqualValues(t, 4, attempts)
}
