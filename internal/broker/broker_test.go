package broker

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

func TestBatcherGroupsWhatArrivesDuringAFlush(t *testing.T) {
	flushed, proceed := make(chan []int), make(chan struct{})
	batcher := Batcher[int]{Flush: func(items []int) {
		flushed <- items
		<-proceed
	}}
	batcher.Add(1)
	require.Equal(t, []int{1}, <-flushed)
	batcher.Add(2)
	batcher.Add(3)
	close(proceed)
	require.Equal(t, []int{2, 3}, <-flushed)
}

func TestSplitBatch(t *testing.T) {
	for name, tt := range map[string]struct{ items, batch []int }{
		"everything fits":               {[]int{1, 2}, []int{1, 2}},
		"limited by the count":          {[]int{1, 1, 1, 1}, []int{1, 1, 1}},
		"limited by the size":           {[]int{6, 4, 1}, []int{6, 4}},
		"an oversized item goes singly": {[]int{11, 1}, []int{11}},
	} {
		batch, rest := SplitBatch(tt.items, 3, 10, func(size int) int { return size })
		require.Equal(t, tt.batch, batch, name)
		require.Equal(t, tt.items[len(batch):], rest, name)
	}
}

func TestClassifyError(t *testing.T) {
	require.NoError(t, ClassifyError(nil))
	require.ErrorIs(t, ClassifyError(context.Canceled), context.Canceled)
	require.ErrorIs(t, ClassifyError(&jetstream.APIError{ErrorCode: codeWrongSequence}), ErrConflict)
	require.True(t, apierr.Is(ClassifyError(&jetstream.APIError{ErrorCode: codeAccountFull}), apierr.KindExhausted))
	require.True(t, apierr.Is(ClassifyError(nats.ErrTimeout), apierr.KindUnavailable))
	require.Equal(t, ErrTenantDeleted, ClassifyError(ErrTenantDeleted))
}

func TestUpgradeAddsWhatIsNeededAndLowersNoLimit(t *testing.T) {
	have := jetstream.StreamConfig{
		Subjects: []string{"a"}, MaxAge: 2 * time.Hour, Duplicates: time.Minute, Replicas: 3,
		Metadata: map[string]string{EpochKey: "kept", formatKey: "1"},
	}
	want := jetstream.StreamConfig{
		Subjects: []string{"a", "b"}, MaxAge: time.Hour, Duplicates: time.Hour, Replicas: 1, AllowRollup: true,
		Metadata: map[string]string{formatKey: "2"},
	}
	require.Equal(t, jetstream.StreamConfig{
		Subjects: []string{"a", "b"}, MaxAge: 2 * time.Hour, Duplicates: time.Hour, Replicas: 3, AllowRollup: true,
		Metadata: map[string]string{EpochKey: "kept", formatKey: "1"},
	}, upgrade(have, want))
}

func TestOldServerIsAPermanentError(t *testing.T) {
	_, permanent := errors.AsType[permanentError](checkVersion("2.12.9"))
	require.True(t, permanent)
	require.ErrorContains(t, checkAPILevel(3), "needs 2.14")
	require.NoError(t, checkVersion("2.14.0"))
	require.NoError(t, checkAPILevel(4))
	require.NoError(t, checkVersion("2.15.3"))
}
