package core

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/testing/protocmp"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func filtersChooseDeliveries(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Id: "good", Url: harness.NewReceiver(t).URL})
	tenant.Endpoint(&pb.Endpoint{
		Id: "bad", Url: harness.NewReceiver(t, harness.Status(500)).URL, Policy: harness.Retries(),
	})
	for i := range 6 {
		for _, id := range tenant.Publish(&pb.Event{Type: fmt.Sprint("type", i%2),
			Reference: fmt.Sprint("ref", i%3)}).GetDeliveryIds() {
			tenant.AwaitAttempts(id, 1)
		}
	}
	all := tenant.Deliveries(nil)
	require.Len(t, all, 12)
	middle := all[6]
	early := func(d *pb.Delivery) bool { return d.GetCreatedAt().AsTime().Before(middle.GetCreatedAt().AsTime()) }

	for filter, passes := range map[*pb.ListDeliveriesRequest]func(*pb.Delivery) bool{
		{EndpointIds: []string{"bad"}}:         func(d *pb.Delivery) bool { return d.GetEndpointId() == "bad" },
		{EndpointIds: []string{"bad", "good"}}: func(*pb.Delivery) bool { return true },
		{EventId: middle.GetEventId()}: func(d *pb.Delivery) bool {
			return d.GetEventId() == middle.GetEventId()
		},
		{Reference: "ref1"}: func(d *pb.Delivery) bool { return d.GetReference() == "ref1" },
		{Type: "type0"}:     func(d *pb.Delivery) bool { return d.GetType() == "type0" },
		{States: []pb.DeliveryState{harness.Expired}}: func(d *pb.Delivery) bool { return d.GetEndpointId() == "bad" },
		{From: middle.GetCreatedAt()}:                 func(d *pb.Delivery) bool { return !early(d) },
		{Until: middle.GetCreatedAt()}:                early,
		{Type: "type1", Reference: "ref0",
			States: []pb.DeliveryState{harness.Delivered, harness.Pending}}: func(d *pb.Delivery) bool {
			return d.GetType() == "type1" && d.GetReference() == "ref0" && d.GetEndpointId() == "good"
		},
	} {
		want := slices.DeleteFunc(slices.Clone(all), func(d *pb.Delivery) bool { return !passes(d) })
		require.NotEmpty(t, want, "%v", filter)
		filter.PageSize = 5
		require.Equal(t, idsOf(want), idsOf(tenant.Deliveries(filter)), "%v", filter)
	}
}

func pagesAreStableWhileEventsArrive(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	want := tenant.SendMany("a", 60)
	tenant.AwaitCount(harness.Delivered, len(want))
	slices.Sort(want)
	slices.Reverse(want)

	var got []string
	for request := (&pb.ListDeliveriesRequest{TenantId: tenant.ID, PageSize: 7}); ; {
		page, err := tenant.API.ListDeliveries(t.Context(), request)
		require.NoError(t, err)
		got = append(got, idsOf(page.GetDeliveries())...)
		request.PageToken = page.GetNextPageToken()
		if request.GetPageToken() == "" {
			break
		}
		tenant.AwaitState(tenant.SendMany("a", 3)[2], harness.Delivered)
	}
	require.Equal(t, want, got)
}

func badQueryIsRejected(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	for field, request := range map[string]*pb.ListDeliveriesRequest{
		"page_token":   {PageToken: "not a token"},
		"page_size":    {PageSize: -1},
		"states":       {States: []pb.DeliveryState{99}},
		"event_id":     {EventId: "not an id"},
		"endpoint_ids": {EndpointIds: slices.Repeat([]string{"a"}, 101)},
	} {
		request.TenantId = tenant.ID
		_, err := tenant.API.ListDeliveries(t.Context(), request)
		harness.RequireCode(t, err, codes.InvalidArgument, field)
	}
	_, err := tenant.API.GetDelivery(t.Context(), &pb.GetDeliveryRequest{
		TenantId: tenant.ID, Id: "dlv_01JZZZZZZZZZZZZZZZZZZZZZZZ",
	})
	harness.RequireCode(t, err, codes.NotFound)
}

func TestDeletedHistoryIsRebuiltIdentically(t *testing.T) {
	t.Parallel()
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		tenant := sys.Tenant(t)
		flaky := harness.NewReceiver(t, harness.PerDelivery(harness.Body(500, "later"), harness.Status(200)))
		tenant.Endpoint(&pb.Endpoint{Id: "delivered", Url: flaky.URL, Policy: harness.Retries(soon)})
		tenant.Endpoint(&pb.Endpoint{Id: "expired", Url: flaky.URL, Policy: harness.Retries()})
		tenant.Endpoint(&pb.Endpoint{Id: "waiting", Url: flaky.URL, Policy: harness.Retries(time.Hour)})
		var cancelled string
		for _, id := range tenant.SendMany("a", 10) {
			tenant.AwaitAttempts(id, 1)
			if tenant.AwaitDelivery(id, anyState).GetEndpointId() == "waiting" {
				cancelled = id
			}
		}
		_, err := tenant.API.CancelDelivery(t.Context(), &pb.CancelDeliveryRequest{TenantId: tenant.ID, Id: cancelled})
		require.NoError(t, err)
		erased := tenant.AwaitCount(harness.Delivered, 10)[9].GetEventId()
		_, err = sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: tenant.ID, Id: erased})
		require.NoError(t, err)
		tenant.AwaitCount(harness.Cancelled, 2)
		before, err := readHistory(t, tenant)
		require.NoError(t, err)

		if sys.Redis != nil {
			sys.Redis.Do(t, "FLUSHALL")
		} else {
			sys.Stop(t)
			files, err := filepath.Glob(filepath.Join(sys.DataDir, "history.db*"))
			require.NoError(t, err)
			require.NotEmpty(t, files)
			for _, file := range files {
				require.NoError(t, os.Remove(file))
			}
			sys.Start(t)
		}

		harness.Eventually(t, func() error {
			after, err := readHistory(t, tenant)
			if diff := cmp.Diff(before, after, protocmp.Transform()); err == nil && diff != "" {
				return fmt.Errorf("the history differs:\n%s", diff)
			}
			return err
		})
		require.Equal(t, 40, flaky.Count(), "a rebuild sends nothing")
	})
}

func anyState(*pb.Delivery) bool { return true }

// readHistory returns everything that the query service reports about a small tenant.
func readHistory(t *testing.T, tenant *harness.Tenant) ([]proto.Message, error) {
	page, err := tenant.API.ListDeliveries(t.Context(), &pb.ListDeliveriesRequest{TenantId: tenant.ID, PageSize: 1000})
	if err != nil {
		return nil, err
	}
	all := []proto.Message{page}
	for _, delivery := range page.GetDeliveries() {
		attempts, err := tenant.API.ListAttempts(t.Context(), &pb.ListAttemptsRequest{
			TenantId: tenant.ID, Id: delivery.GetId(),
		})
		if err != nil {
			return nil, err
		}
		event, err := tenant.API.GetEvent(t.Context(), &pb.GetEventRequest{TenantId: tenant.ID, Id: delivery.GetEventId()})
		if err != nil {
			return nil, err
		}
		all = append(all, attempts, event)
	}
	return all, nil
}

func TestAttemptIsRecordedOnceAfterHistoryWasDown(t *testing.T) {
	t.Parallel()
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		down := sys.Process(harness.Audit)
		if sys.DataDir != "" { // In `up`, audit cannot be stopped separately, so remove its store instead.
			down = sys.Redis
		}
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500), harness.Status(200))
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(soon)})

		down.Kill(t)
		id := tenant.Send(`{}`)
		receiver.Await(2)
		down.Start(t)

		tenant.AwaitState(id, harness.Delivered)
		requireOnly(t, tenant, id)
		require.Equal(t, []int{500, 200}, statusesOf(tenant.Attempts(id)))
	}, harness.WithRedis())
}

func TestHistoryExpiresWithRetention(t *testing.T) {
	t.Parallel()
	const retention = 15 * time.Second
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		tenant, policy := sys.Tenant(t), harness.Retries()
		policy.Timeout = durationpb.New(5 * time.Second)
		tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL, Policy: policy})
		published := time.Now()
		delivery := tenant.AwaitDelivery(tenant.Send(`{}`), anyState)

		harness.Await(t, func() bool { return len(tenant.Deliveries(nil)) == 0 }, "the delivery is still listed")
		require.GreaterOrEqual(t, time.Since(published), retention)
		_, err := tenant.API.GetDelivery(t.Context(), &pb.GetDeliveryRequest{TenantId: tenant.ID, Id: delivery.GetId()})
		harness.RequireCode(t, err, codes.NotFound)
		_, err = tenant.API.GetEvent(t.Context(), &pb.GetEventRequest{TenantId: tenant.ID, Id: delivery.GetEventId()})
		harness.RequireCode(t, err, codes.NotFound)
	}, harness.Set("retention", retention.String()), harness.Set("idempotency-window", "5s"))
}
