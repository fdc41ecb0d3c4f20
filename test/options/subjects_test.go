package options

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// sendAbout publishes one event for each of the subjects, in order. The subject is also the event's type.
func sendAbout(t *testing.T, tenant *harness.Tenant, subjects ...string) (ids []string) {
	batch := &pb.PublishBatchRequest{TenantId: tenant.ID}
	for i, subject := range subjects {
		batch.Events = append(batch.Events, &pb.Event{Type: subject, Subjects: []string{subject, fmt.Sprint("other-", i)}})
	}
	response, err := tenant.API.PublishBatch(t.Context(), batch)
	require.NoError(t, err)
	for _, result := range response.GetResults() {
		ids = append(ids, result.GetDeliveryIds()[0])
	}
	return ids
}

// roundRobin returns n subjects, each repeated the given number of times.
func roundRobin(n, times int) (subjects []string) {
	for i := range n * times {
		subjects = append(subjects, fmt.Sprint("s", i%n))
	}
	return subjects
}

// requireOrder requires that each subject's deliveries arrived in order, and that none came again after a later one.
func requireOrder(t *testing.T, subjects, ids, arrived []string) {
	t.Helper()
	want, got := map[string][]string{}, map[string][]string{}
	for i, id := range ids {
		want[subjects[i]] = append(want[subjects[i]], id)
	}
	for _, id := range arrived {
		subject := subjects[slices.Index(ids, id)]
		got[subject] = slices.Compact(append(got[subject], id))
	}
	require.Equal(t, want, got)
}

func requestIDs(receiver *harness.Receiver) (ids []string) {
	for _, request := range receiver.Requests() {
		ids = append(ids, request.ID())
	}
	return ids
}

// failsStuck fails the events whose type begins with "stuck", for as long as broken is set.
func failsStuck(broken *atomic.Bool) http.HandlerFunc {
	broken.Store(true)
	return func(w http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); broken.Load() && strings.Contains(string(body), `"type":"stuck`) {
			w.WriteHeader(http.StatusInternalServerError)
		}
	}
}

func stuckSubjectBlocksNoOther(t *testing.T, sys *harness.System) {
	var broken atomic.Bool
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Slow(20*time.Millisecond, failsStuck(&broken)))
	policy := bySubject(harness.Retries(slices.Repeat([]time.Duration{500 * time.Millisecond}, 100)...))
	policy.RepeatLastDelay, policy.MaxAttempts = new(true), new(int32(1000))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: policy})
	subjects := slices.Concat([]string{"stuck", "stuck"}, roundRobin(40, 3), []string{"stuck"})
	ids := sendAbout(t, tenant, subjects...)
	tenant.AwaitCount(harness.Delivered, 120)
	tenant.AwaitAttempts(ids[0], 2)
	require.NotContains(t, requestIDs(receiver), ids[1])
	require.Greater(t, receiver.Peak(), 1)

	broken.Store(false)
	tenant.AwaitCount(harness.Delivered, len(ids))
	requireOrder(t, subjects, ids, requestIDs(receiver))
	require.Equal(t, receiver.Count()-len(ids)+1, len(tenant.Attempts(ids[0])), "only the stuck delivery was repeated")
}

// subjectsAreFreedEarly ends the first delivery of a subject in each possible way, long before its retry is due.
func subjectsAreFreedEarly(t *testing.T, sys *harness.System) {
	var broken atomic.Bool
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, failsStuck(&broken))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: bySubject(harness.Retries(time.Hour))})
	heads := sendAbout(t, tenant, "stuck-cancel", "stuck-erase", "stuck-retry")
	heads = append(heads, send(tenant, &pb.Event{
		Type: "a", Subjects: []string{"later"}, DeliverAt: timestamppb.New(time.Now().Add(time.Hour)),
	}))
	for _, id := range heads[:3] {
		tenant.AwaitAttempts(id, 1)
	}
	broken.Store(false)
	behind := sendAbout(t, tenant, "stuck-cancel", "stuck-erase", "stuck-retry", "later")
	tenant.AwaitState(sendAbout(t, tenant, "free")[0], harness.Delivered)
	require.Equal(t, 4, receiver.Count())

	for _, i := range []int{0, 3} {
		_, err := tenant.API.CancelDelivery(t.Context(), &pb.CancelDeliveryRequest{TenantId: tenant.ID, Id: heads[i]})
		require.NoError(t, err)
		tenant.AwaitState(behind[i], harness.Delivered)
	}
	erased := tenant.AwaitState(heads[1], harness.Pending).GetEventId()
	_, err := sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: tenant.ID, Id: erased})
	require.NoError(t, err)
	tenant.AwaitState(behind[1], harness.Delivered)
	_, err = tenant.API.RetryDelivery(t.Context(), &pb.RetryDeliveryRequest{TenantId: tenant.ID, Id: heads[2]})
	require.NoError(t, err)
	tenant.AwaitState(behind[2], harness.Delivered)
	require.Equal(t, 9, receiver.Count())
}

func subjectsSurvivePauseAndRecovery(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: receiver.URL, Policy: bySubject(harness.Retries(time.Hour))})
	subjects := roundRobin(5, 6)
	ids := sendAbout(t, tenant, subjects[:20]...)
	for _, id := range ids[:5] {
		tenant.AwaitAttempts(id, 1)
	}
	tenant.Pause("e")
	ids = append(ids, sendAbout(t, tenant, subjects[20:]...)...)
	receiver.SetResponses(harness.Status(200))
	recoverAll(t, tenant)
	tenant.Resume("e")
	tenant.AwaitCount(harness.Delivered, len(ids))
	requireOrder(t, subjects, ids, requestIDs(receiver))
	require.Equal(t, 5+len(ids), receiver.Count())
}

func subjectsInBatches(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, failsEvery(4))
	policy := bySubject(batched(harness.Retries(slices.Repeat([]time.Duration{time.Millisecond}, 50)...), 8, 0))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: policy})
	subjects := roundRobin(10, 20)
	ids := sendAbout(t, tenant, subjects...)
	tenant.AwaitCount(harness.Delivered, len(ids))
	requireOrder(t, subjects, ids, withoutRepeats(memberIDs(t, receiver.Requests()...)))
	require.Less(t, receiver.Count(), len(ids))
}

func TestSubjectsStayInOrderAcrossDispatchersAndCrashes(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Replicas(harness.Dispatcher, 3), harness.Set("takeover-after", "4s"))
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Slow(10*time.Millisecond, failsEvery(9)))
	policy := bySubject(harness.Retries(slices.Repeat([]time.Duration{10 * time.Millisecond}, 20)...))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: policy})
	subjects := roundRobin(15, 20)
	ids := sendAbout(t, tenant, subjects...)
	for i, dispatcher := range sys.Processes(harness.Dispatcher) {
		receiver.Await(60 * (i + 1))
		dispatcher.Kill(t)
		dispatcher.Start(t)
	}
	tenant.AwaitCount(harness.Delivered, len(ids))
	requireOrder(t, subjects, ids, requestIDs(receiver))
	sys.AwaitIdle(t)

	state, err := harness.JetStream(t, sys.Brokers[0].Addr).Stream(t.Context(), "RINGBACK_LANES")
	require.NoError(t, err)
	require.LessOrEqual(t, state.CachedInfo().State.Consumers, 2, "a subject needs no consumer")
}

// After a crash, JetStream brings back the overwritten revisions of a removed key, and so a lock that has no holder.
func TestSubjectContinuesAfterTheBrokerBringsBackAnOldLock(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t, harness.Set("takeover-after", "2s"))
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500), harness.Status(200))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: bySubject(harness.Retries(100 * time.Millisecond))})
	tenant.AwaitState(sendAbout(t, tenant, "a")[0], harness.Delivered)
	sys.AwaitIdle(t)
	sys.Kill(t)
	// Without its index, the broker reads the whole stream, as it does if the index is out of date.
	index := filepath.Join(sys.DataDir, "nats", "jetstream", "$G", "streams", "KV_RINGBACK_STATE", "msgs", "index.db")
	require.NoError(t, os.RemoveAll(index))
	sys.Start(t)
	tenant.AwaitState(sendAbout(t, tenant, "a")[0], harness.Delivered)
}

func TestSubjectsAreWokenAfterTheirWakeUpsWereLost(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Set("takeover-after", "2s"))
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500), harness.Status(200))
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: receiver.URL, Policy: bySubject(harness.Retries(5 * time.Second))})
	subjects := []string{"a", "a", "a"}
	ids := sendAbout(t, tenant, subjects...)
	tenant.AwaitAttempts(ids[0], 1)
	sys.Process(harness.Dispatcher).Stop(t)
	retries, err := harness.JetStream(t, sys.Brokers[0].Addr).Stream(t.Context(), "RINGBACK_RETRIES")
	require.NoError(t, err)
	require.NoError(t, retries.Purge(t.Context()))
	sys.Process(harness.Dispatcher).Start(t)

	tenant.AwaitCount(harness.Delivered, len(ids))
	requireOrder(t, subjects, ids, requestIDs(receiver))
	require.Equal(t, 4, receiver.Count())

	// The wake-up of a first attempt waits in the endpoint's lane, here behind a request that takes the only slot.
	release := make(chan struct{})
	receiver.SetResponses(harness.Hold(release, harness.Status(200)))
	tenant.Update("e", &pb.Endpoint{Policy: &pb.Policy{MaxInFlight: new(int32(1))}})
	more := sendAbout(t, tenant, roundRobin(30, 1)...)
	receiver.Await(5)
	lanes, err := harness.JetStream(t, sys.Brokers[0].Addr).Stream(t.Context(), "RINGBACK_LANES")
	require.NoError(t, err)
	require.NoError(t, lanes.Purge(t.Context(), jetstream.WithPurgeSubject("ringback.lanes.endpoint.>")))
	close(release)
	tenant.AwaitCount(harness.Delivered, len(ids)+len(more))
	require.Equal(t, 4+len(more), receiver.Count())
}
