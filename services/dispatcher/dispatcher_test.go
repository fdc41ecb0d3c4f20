package dispatcher

import (
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

func TestFailedDeliveryIsRetriedUntilThePlanEnds(t *testing.T) {
	t.Parallel()
	for want, statuses := range map[delivery.State][]int{delivery.Delivered: {500, 500, 200}, delivery.Expired: {500}} {
		f := newFixture(t, statuses...)
		f.createEndpoint(&pb.Policy{})
		f.run()
		deliveryID := f.publish()

		var states []delivery.State
		for range 3 {
			states = append(states, f.nextRecord().GetState())
		}
		require.Equal(t, []delivery.State{delivery.Pending, delivery.Pending, want}, states)
		f.awaitBacklog(0)
		require.Equal(t, []string{deliveryID, deliveryID, deliveryID}, f.received())
	}
}

func TestPausedEndpointKeepsItsDeliveriesInItsLane(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 200)
	f.createEndpoint(&pb.Policy{})
	f.setEndpointState(pb.EndpointState_ENDPOINT_STATE_PAUSED)
	f.run()
	ids := []string{f.publish(), f.publish(), f.publish()}
	f.awaitBacklog(3)
	require.Empty(t, f.received())

	f.setEndpointState(pb.EndpointState_ENDPOINT_STATE_ACTIVE)
	f.awaitBacklog(0)
	require.ElementsMatch(t, ids, f.received())
}

func TestDeliveryExpiresWhileItsEndpointIsPaused(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 200)
	f.createEndpoint(&pb.Policy{ExpireAfter: durationpb.New(300 * time.Millisecond)})
	f.setEndpointState(pb.EndpointState_ENDPOINT_STATE_PAUSED)
	f.run()
	deliveryID := f.publish()
	require.Equal(t, storedpb.Reason_REASON_OUT_OF_TIME, f.finalRecords(1)[deliveryID].GetReason())
	f.awaitBacklog(0)
	require.Empty(t, f.received())
}

func TestOrderedDeliveryBlocksItsLaneWhileItIsRetried(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 500, 500, 200)
	f.createEndpoint(&pb.Policy{Ordered: new(true)})
	first, second := f.publish(), f.publish()
	f.run()
	f.finalRecords(2)
	require.Equal(t, []string{first, first, first, second}, f.received())
}

func TestOnlyTheLatestDeliveryOfAWindowIsSent(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 200)
	f.createEndpoint(&pb.Policy{CoalesceWindow: durationpb.New(time.Millisecond)})
	f.setEndpointState(pb.EndpointState_ENDPOINT_STATE_PAUSED) // This keeps the window open.
	f.run()
	older, latest := f.publish(), f.publish()
	record := f.finalRecords(1)[older]
	require.Equal(t, delivery.Coalesced, record.GetState())
	require.Equal(t, latest, id.Delivery.Format(id.FromBytes(record.GetCarrier())))

	f.setEndpointState(pb.EndpointState_ENDPOINT_STATE_ACTIVE)
	f.awaitBacklog(0)
	require.Equal(t, []string{latest}, f.received())
}

func TestDeliveryOfADeletedEndpointIsCancelled(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 200)
	f.createEndpoint(&pb.Policy{})
	deliveryID := f.publish()
	_, err := f.Registry.DeleteEndpoint(t.Context(), f.tenant.UID, "main")
	require.NoError(t, err)
	f.run()
	require.Equal(t, storedpb.Reason_REASON_ENDPOINT_DELETED, f.finalRecords(1)[deliveryID].GetReason())
	require.Empty(t, f.received())
}

func TestPanicCancelsTheDeliveryAndRemovesItsMessage(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 200)
	f.createEndpoint(&pb.Policy{})
	f.Limiter = limiter.New(nil, 64) // Without a lease store, every delivery panics.
	f.run()
	deliveryID := f.publish()

	record := f.finalRecords(1)[deliveryID]
	require.Equal(t, delivery.Cancelled, record.GetState())
	require.Equal(t, storedpb.Reason_REASON_INTERNAL_ERROR, record.GetReason())
	f.awaitBacklog(0)
	require.InDelta(t, 1, testutil.ToFloat64(f.metrics.panics), 0)
}
