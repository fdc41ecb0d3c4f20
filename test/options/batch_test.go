package options

import (
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func memberIDs(t *testing.T, requests ...harness.Request) (ids []string) {
	for _, request := range requests {
		for _, e := range elementsOf(t, request.Body) {
			ids = append(ids, e.ID)
		}
	}
	return ids
}

// failsEvery fails each nth request.
func failsEvery(n int64) http.HandlerFunc {
	var count atomic.Int64
	return func(w http.ResponseWriter, _ *http.Request) {
		if count.Add(1)%n == 0 {
			w.WriteHeader(http.StatusInternalServerError)
		}
	}
}

// withoutRepeats returns each id once, in the order of their first appearance.
func withoutRepeats(ids []string) (first []string) {
	for _, id := range ids {
		if !slices.Contains(first, id) {
			first = append(first, id)
		}
	}
	return first
}

func batchesShareARequest(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{Id: "e", Url: receiver.URL, Policy: batched(&pb.Policy{}, 3, time.Minute)})
	const exact = "{ \"n\" : 1.0,\n \"big\": 12345678901234567890123 }"
	ids := []string{
		send(tenant, &pb.Event{Type: "a", Body: []byte(exact), Headers: map[string]string{"X-Trace": "1"}}),
		send(tenant, &pb.Event{Type: "b", Body: []byte("not JSON"), ContentType: "text/plain"}),
		send(tenant, &pb.Event{Type: "c"}),
	}
	request := receiver.Await(1)[0]
	requireSigned(t, endpoint, request)
	require.ElementsMatch(t, ids, memberIDs(t, request))
	require.Empty(t, request.Header.Get("X-Trace"))
	byType := map[string]element{}
	for _, e := range elementsOf(t, request.Body) {
		byType[e.Type] = e
	}
	require.Equal(t, exact, string(byType["a"].Data))
	require.Equal(t, map[string]string{"X-Trace": "1"}, byType["a"].Headers)
	require.Contains(t, string(byType["b"].Data), `"retrieve_url"`)
	require.Equal(t, "{}", string(byType["c"].Data))
	for _, id := range ids {
		require.EqualValues(t, 1, tenant.AwaitState(id, harness.Delivered).GetAttemptCount())
	}

	// A batch that does not fill up is sent after max_wait.
	tenant.Update("e", &pb.Endpoint{Policy: batched(&pb.Policy{}, 3, 300*time.Millisecond)})
	published := time.Now()
	alone := tenant.Send(`{}`)
	request = receiver.Await(2)[1]
	require.Equal(t, []string{alone}, memberIDs(t, request))
	require.Greater(t, request.At.Sub(published), 250*time.Millisecond)
}

func batchesStayWithinTheSizeLimit(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: receiver.URL, Policy: batched(&pb.Policy{}, 100, time.Second)})
	tenant.Pause("e")
	var ids []string
	for _, size := range []int{300_000, 300_000, 300_000, 300_000, 1<<20 - 2, 300_000, 10} {
		ids = append(ids, tenant.Send(`"`+strings.Repeat("x", size)+`"`))
	}
	tenant.Resume("e")
	tenant.AwaitCount(harness.Delivered, len(ids))
	require.ElementsMatch(t, ids, memberIDs(t, receiver.Requests()...))
	for _, request := range receiver.Requests() {
		require.True(t, len(request.Body) <= 1<<20 || len(memberIDs(t, request)) == 1, "%d bytes", len(request.Body))
	}
}

func batchIDFollowsItsMembers(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	policy := batched(harness.Retries(time.Millisecond, time.Hour), 3, time.Minute)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: policy})
	ids := tenant.SendMany("a", 3)
	for _, id := range ids {
		require.EqualValues(t, 500, tenant.AwaitAttempts(id, 2)[1].GetStatusCode())
	}
	_, err := tenant.API.CancelDelivery(t.Context(), &pb.CancelDeliveryRequest{TenantId: tenant.ID, Id: ids[0]})
	require.NoError(t, err)
	receiver.SetResponses(harness.Status(200))
	recoverAll(t, tenant)
	tenant.AwaitCount(harness.Delivered, 2)

	membersByID, idByMembers := map[string]string{}, map[string]string{}
	for _, request := range receiver.Requests() {
		members := strings.Join(slices.Sorted(slices.Values(memberIDs(t, request))), " ")
		if earlier, seen := membersByID[request.ID()]; seen {
			require.Equal(t, earlier, members, "one id stands for two groups")
		}
		if earlier, seen := idByMembers[members]; seen {
			require.Equal(t, earlier, request.ID(), "one group has two ids")
		}
		membersByID[request.ID()], idByMembers[members] = members, request.ID()
	}
	require.Greater(t, len(membersByID), 1)
}

func batchesKeepTheOrder(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, failsEvery(3))
	policy := batched(harness.Retries(10*time.Millisecond, 10*time.Millisecond), 10, 200*time.Millisecond)
	policy.Ordered = new(true)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: policy})
	ids := slices.Concat([]string{tenant.Send(`{}`)}, tenant.SendMany("a", 80), []string{tenant.Send(`{}`)})
	delivered := tenant.AwaitCount(harness.Delivered, len(ids))

	var accepted []string
	for i, request := range receiver.Requests() {
		require.LessOrEqual(t, len(memberIDs(t, request)), 10)
		if (i+1)%3 != 0 {
			accepted = append(accepted, memberIDs(t, request)...)
		}
	}
	require.Equal(t, ids, accepted)
	require.Less(t, receiver.Count(), len(ids)/2)
	require.Equal(t, 1, receiver.Peak())
	attempts := 0
	for _, d := range delivered {
		attempts += int(d.GetAttemptCount())
	}
	require.Len(t, memberIDs(t, receiver.Requests()...), attempts)

	// Every member of a failed batch uses up its own attempts.
	receiver.SetResponses(harness.Status(500))
	tenant.SendMany("a", 15)
	for _, d := range tenant.AwaitCount(harness.Expired, 15) {
		require.EqualValues(t, 3, d.GetAttemptCount())
	}
}

func batchesWaitForAPausedEndpoint(t *testing.T, sys *harness.System) {
	release := make(chan struct{})
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Hold(release, harness.Status(200)))
	policy := batched(&pb.Policy{MaxInFlight: new(int32(1))}, 20, 50*time.Millisecond)
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: receiver.URL, Policy: policy})
	ids := tenant.SendMany("a", 300)
	inFlight := memberIDs(t, receiver.Await(1)[0])
	tenant.Pause("e")
	tenant.Send(`{}`) // Once this is accepted, every dispatcher knows of the pause.
	close(release)
	tenant.AwaitState(inFlight[0], harness.Delivered)
	require.Equal(t, 1, receiver.Count())

	tenant.Resume("e")
	tenant.AwaitCount(harness.Delivered, len(ids)+1)
	require.Len(t, memberIDs(t, receiver.Requests()...), len(ids)+1)
	require.Equal(t, 1, receiver.Peak())
}
