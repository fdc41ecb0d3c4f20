package ingest

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// startReplay publishes n events to a new endpoint and creates a job that replays their deliveries.
func (f *fixture) startReplay(n int) jobKey {
	f.Helper()
	f.addEndpoint("main")
	events := slices.Repeat([]*pb.Event{{Type: "a"}}, n)
	_, err := f.PublishBatch(f.admin, &pb.PublishBatchRequest{TenantId: tenantID, Events: events})
	require.NoError(f, err)
	replay, err := f.ReplayDeliveries(f.admin, &pb.ReplayDeliveriesRequest{
		TenantId: tenantID, Id: "main", States: []pb.DeliveryState{delivery.Pending},
	})
	require.NoError(f, err)
	jobID, ok := id.Replay.Parse(replay.GetId())
	require.True(f, ok)
	return jobKey{f.tenant.UID, jobID}
}

func (f *fixture) loadJob(key jobKey) *job {
	f.Helper()
	j, err := f.service.State.Job(f.Context(), key.tenant, key.id)
	require.NoError(f, err)
	return j
}

func (f *fixture) countDeliveries(state pb.DeliveryState) int {
	f.Helper()
	require.NoError(f, f.service.History.CatchUp(f.Context()))
	filter := history.Filter{Tenant: f.tenant.UID, States: []pb.DeliveryState{state}}
	rows, err := f.service.History.Rows(f.Context(), filter, 10*jobPageSize)
	require.NoError(f, err)
	return len(rows)
}

func TestReplayCoversEveryPageOnce(t *testing.T) {
	t.Parallel()
	const n = jobPageSize + 1
	f := newFixture(t)
	f.background(f.service.Run)
	key := f.startReplay(n)
	f.eventually(func() bool { return f.loadJob(key).Value.GetProgress().GetDone() })

	replay, err := f.GetReplay(f.admin, &pb.GetReplayRequest{TenantId: tenantID, Id: id.Replay.Format(key.id)})
	require.NoError(t, err)
	require.Equal(t, []int64{n, n, 0}, []int64{replay.GetTotal(), replay.GetReplayed(), replay.GetSkipped()})
	require.Equal(t, 2*n, f.countDeliveries(delivery.Pending))
}

func TestTwoReplicasOnOneStepReplayOnce(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	key := f.startReplay(3)
	require.NoError(t, f.service.step(t.Context(), f.loadJob(key), true))

	winner, loser := f.loadJob(key), f.loadJob(key)
	require.NoError(t, f.service.step(t.Context(), winner, true))
	require.ErrorIs(t, f.service.step(t.Context(), loser, true), broker.ErrConflict)
	require.EqualValues(t, 3, f.loadJob(key).Value.GetProgress().GetReplayed())
	require.Equal(t, 6, f.countDeliveries(delivery.Pending))
}

func TestAbandonedJobIsTakenOver(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	key := f.startReplay(1)
	<-f.service.newJobs // As if another replica had created the job and then died.
	f.background(f.service.Run)
	f.eventually(func() bool { return f.loadJob(key).Value.GetProgress().GetDone() })
	require.Equal(t, 2, f.countDeliveries(delivery.Pending))
}

func TestDeletingAnEndpointCancelsOnlyItsDeliveries(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.background(f.service.Run)
	f.addEndpoint("deleted")
	f.addEndpoint("kept")
	_, err := f.publish(&pb.Event{Type: "a"})
	require.NoError(t, err)
	_, err = f.DeleteEndpoint(f.admin, &pb.DeleteEndpointRequest{TenantId: tenantID, Id: "deleted"})
	require.NoError(t, err)
	f.eventually(func() bool { return f.countDeliveries(delivery.Cancelled) == 1 })
	require.Equal(t, 1, f.countDeliveries(delivery.Pending))
}

func TestPanicInAJobIsCountedAndOtherJobsContinue(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	broken := jobKey{f.tenant.UID, f.service.ids.New(time.Now())}
	j := f.loadJob(broken)
	j.Value = &storedpb.Job{Tenant: uint64(f.tenant.UID)} // Without Progress, counting dereferences nil.
	require.NoError(t, j.Save(t.Context()))
	f.service.newJobs <- broken
	f.background(f.service.Run)
	f.eventually(func() bool { return counterValue(t, f.service.panics) > 0 })

	healthy := f.startReplay(1)
	f.eventually(func() bool { return f.loadJob(healthy).Value.GetProgress().GetDone() })
}

func TestPanicInAMaintenanceTaskIsCounted(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.service.runTask(t.Context(), func(context.Context) { panic("a bug") })
	require.Equal(t, 1, counterValue(t, f.service.panics))
}

func TestNewReplay(t *testing.T) {
	now := time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	future := timestamppb.New(now.Add(time.Hour))
	replay, err := newReplay(&pb.ReplayDeliveriesRequest{Until: future}, now)
	require.NoError(t, err)
	require.Equal(t, now.Add(time.Millisecond), replay.GetUntil().AsTime())
	require.Equal(t, []pb.DeliveryState{delivery.Shelved, delivery.Expired}, replay.GetStates())

	_, err = newReplay(&pb.ReplayDeliveriesRequest{From: future}, now)
	require.ErrorContains(t, err, "must be in the past")
	_, err = newReplay(&pb.ReplayDeliveriesRequest{States: []pb.DeliveryState{99}}, now)
	require.ErrorContains(t, err, "is not a state")
}
