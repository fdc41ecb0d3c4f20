package ingest

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/usage"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestPublishStoresOneDeliveryPerMatchingEndpoint(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.addEndpoint("all")
	f.addEndpoint("orders", "order.paid")
	f.addEndpoint("users", "user.created")

	response, err := f.publish(&pb.Event{Type: "order.paid", Body: []byte(`{"n": 1}`)})
	require.NoError(t, err)
	var endpoints []string
	for _, deliveryID := range response.GetDeliveryIds() {
		row, err := f.service.History.Row(t.Context(), f.tenant.UID, deliveryID)
		require.NoError(t, err)
		endpoints = append(endpoints, row.EndpointID)
	}
	require.ElementsMatch(t, []string{"all", "orders"}, endpoints)
	stored, err := f.service.History.Event(t.Context(), f.tenant.UID, response.GetId())
	require.NoError(t, err)
	require.Equal(t, []byte(`{"n": 1}`), stored.GetBody())
}

func TestIdempotencyKeyReturnsTheFirstEvent(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	first, err := f.publish(&pb.Event{Type: "a", IdempotencyKey: "key"})
	require.NoError(t, err)
	again, err := f.publish(&pb.Event{Type: "a", IdempotencyKey: "key"})
	require.NoError(t, err)
	require.False(t, first.GetDuplicate())
	require.True(t, again.GetDuplicate())
	require.Equal(t, first.GetId(), again.GetId())

	_, err = f.publish(&pb.Event{Type: "b", IdempotencyKey: "key"})
	requireStatus(t, err, codes.AlreadyExists, "idempotency_key")
	require.Equal(t, 1, counterValue(t, f.service.admission.accepted))
}

func TestBatchReportsEachEventSeparately(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	publishBatch := func(events ...*pb.Event) (*pb.PublishBatchResponse, error) {
		return f.PublishBatch(f.admin, &pb.PublishBatchRequest{TenantId: tenantID, Events: events})
	}
	response, err := publishBatch(&pb.Event{Type: "a"}, &pb.Event{}, &pb.Event{Type: "c"})
	require.NoError(t, err)
	var got []codes.Code
	for _, result := range response.GetResults() {
		got = append(got, codes.Code(result.GetError().GetCode()))
	}
	require.Equal(t, []codes.Code{codes.OK, codes.InvalidArgument, codes.OK}, got)
	require.Equal(t, 1, counterValue(t, f.service.admission.rejected.WithLabelValues("InvalidArgument")))

	_, err = publishBatch()
	requireStatus(t, err, codes.InvalidArgument, "at least one")
	_, err = publishBatch(slices.Repeat([]*pb.Event{{Type: "a"}}, maxBatch+1)...)
	require.ErrorContains(t, err, "1000 events")
}

func TestPublishIsRejectedWhileStorageIsFull(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	event := &pb.Event{Type: "a", Body: []byte("body")}
	f.service.admission.setStorage(broker.Storage{Free: 0}, usage.Totals{})
	_, err := f.publish(event)
	requireStatus(t, err, codes.ResourceExhausted, "storage is full")
	require.Zero(t, f.service.admission.pendingBytes.Load())

	f.service.measureStorage(t.Context())
	_, err = f.publish(event)
	require.NoError(t, err)
}
