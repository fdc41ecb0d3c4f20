package fairness

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestAHangingBacklogDelaysNobody(t *testing.T) {
	t.Parallel()
	const backlog, others = 5000, 20
	sys := harness.Up(t, harness.WithRedis())
	hanging, release := held(t)
	tenant, healthy, elsewhere := sys.Tenant(t), harness.NewReceiver(t), harness.NewReceiver(t, harness.Hang())
	policy := longTimeout(0)
	policy.MaxInFlight = nil
	tenant.Endpoint(&pb.Endpoint{Url: hanging.URL, EventTypes: []string{"hangs"}, Policy: policy})
	tenant.Endpoint(&pb.Endpoint{Url: healthy.URL, EventTypes: []string{harness.EventType}})
	for i := range others {
		tenant.Endpoint(&pb.Endpoint{
			Url: fmt.Sprint(elsewhere.URL, "/", i), EventTypes: []string{"elsewhere"}, Policy: longTimeout(1),
		})
	}
	tenant.Publish(&pb.Event{Type: "elsewhere"})
	tenant.SendMany("hangs", backlog)

	for i := range 20 {
		tenant.Send(`{}`)
		healthy.Await(i + 1)
	}
	harness.Eventually(t, func() error {
		if status, err := sys.Status(t); err != nil || status.GetInLanes() < backlog-100 {
			return fmt.Errorf("the backlog is not in its lane: %v, %w", status, err)
		}
		return nil
	})
	require.Less(t, sys.Metric(t, "go_goroutines"), float64(backlog/5),
		"the backlog waits in the broker, not in the process")
	require.Equal(t, 32, hanging.Peak())

	release()
	hanging.Await(backlog)
	elsewhere.SetResponses(harness.Status(200))
	elsewhere.Server.CloseClientConnections()
	sys.AwaitIdle(t)
	require.Len(t, tenant.Deliveries(&pb.ListDeliveriesRequest{Type: "hangs",
		States: []pb.DeliveryState{harness.Delivered}}), backlog)
}

func TestWideEventsAreSentOnceAndHoldUpNoOtherBurst(t *testing.T) {
	t.Parallel()
	const endpoints, events = 100, 60
	sys := harness.Up(t)
	wide, other, everybody, healthy := sys.Tenant(t), sys.Tenant(t), harness.NewReceiver(t), harness.NewReceiver(t)
	for range endpoints {
		wide.Endpoint(&pb.Endpoint{Url: everybody.URL, Policy: longTimeout(32)})
	}
	other.Endpoint(&pb.Endpoint{Url: healthy.URL})
	wide.SendMany("a", events)
	other.SendMany("a", 60)
	healthy.Await(1)
	require.Less(t, everybody.Count(), endpoints*events)

	everybody.Await(endpoints * events)
	sys.AwaitIdle(t)
	require.Equal(t, endpoints*events, everybody.Count())
}

// The other shared queues are blocked here because the dispatcher has no free slot for their messages.
func TestBurstsAndDueRetriesUseSeparateQueues(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t, harness.Set("max-in-flight", "64"))
	busy, quiet, healthy := sys.Tenant(t), sys.Tenant(t), harness.NewReceiver(t)
	hanging, release := held(t)
	defer release()
	busy.Endpoint(&pb.Endpoint{Url: hanging.URL, Policy: longTimeout(1000)})
	quiet.Endpoint(&pb.Endpoint{Url: healthy.URL})

	later := &pb.PublishBatchRequest{TenantId: busy.ID}
	for due := timestamppb.New(time.Now().Add(time.Second)); len(later.GetEvents()) < 300; {
		later.Events = append(later.Events, &pb.Event{Type: "due", DeliverAt: due})
	}
	_, err := busy.API.PublishBatch(t.Context(), later)
	require.NoError(t, err)
	busy.SendMany("burst", 600)
	awaitOpen(t, hanging, 48)

	for i := 1; ; i++ {
		quiet.Send(`{}`)
		healthy.Await(i)
		if status, err := sys.Status(t); err == nil && status.GetScheduled() == 0 && status.GetInLanes() > 800 {
			break
		}
	}
	require.Less(t, hanging.Peak(), 64, "some places are kept for others")
}
