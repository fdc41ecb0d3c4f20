package kv_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/brokertest"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

func TestWritesAreConditionalOnTheRevision(t *testing.T) {
	t.Parallel()
	bucket, ctx := kv.Registry(brokertest.Start(t)), t.Context()
	first, err := bucket.Put(ctx, "a.b", []byte("one"), 0)
	require.NoError(t, err)
	_, err = bucket.Put(ctx, "a.b", []byte("two"), 0)
	require.ErrorIs(t, err, broker.ErrConflict)

	deleted, err := bucket.Delete(ctx, "a.b", first)
	require.NoError(t, err)
	entry, err := bucket.Get(ctx, "a.b")
	require.NoError(t, err)
	require.False(t, entry.Present)
	require.Equal(t, deleted, entry.Revision, "a deleted key can only be written again at its revision")
}

func TestWatchGivesStoredEntriesAndThenChanges(t *testing.T) {
	t.Parallel()
	bucket := kv.Registry(brokertest.Start(t))
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	_, err := bucket.Put(ctx, "old", nil, kv.AnyRevision)
	require.NoError(t, err)

	watcher := bucket.Watch()
	defer watcher.Close()
	entry, err := watcher.Next(ctx)
	require.NoError(t, err)
	require.Equal(t, "old", entry.Key)
	_, err = bucket.Put(ctx, "new", nil, kv.AnyRevision)
	require.NoError(t, err)
	entry, err = watcher.Next(ctx)
	require.NoError(t, err)
	require.Equal(t, "new", entry.Key)
}

func TestOnlyOneOfTwoConcurrentSavesSucceeds(t *testing.T) {
	t.Parallel()
	state, ctx, jobID := kv.NewState(brokertest.Start(t)), t.Context(), new(id.Source).New(time.Now())
	one, err := state.Job(ctx, 1, jobID)
	require.NoError(t, err)
	other, err := state.Job(ctx, 1, jobID)
	require.NoError(t, err)

	one.Value.Endpoint = 7
	require.NoError(t, one.Save(ctx))
	require.ErrorIs(t, other.Save(ctx), broker.ErrConflict)
	var endpoints []uint64
	for _, job := range state.Jobs(ctx, 0) {
		endpoints = append(endpoints, job.GetEndpoint())
	}
	require.Equal(t, []uint64{7}, endpoints)
}

func TestUndecodableStateIsSetAsideAndTreatedAsAbsent(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	state, d := kv.NewState(b), &storedpb.QueuedDelivery{Tenant: 1, Window: "w"}
	_, err := state.Put(t.Context(), "window."+id.UID(1).String()+".w", []byte{0xff}, kv.AnyRevision)
	require.NoError(t, err)

	window, err := state.Window(t.Context(), d)
	require.NoError(t, err)
	require.False(t, window.Present)
	require.NoError(t, window.Save(t.Context()))
	count, err := b.CountSetAside(t.Context())
	require.NoError(t, err)
	require.EqualValues(t, 1, count)
}
