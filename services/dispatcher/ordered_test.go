package dispatcher

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/storedpb"
)

func TestProgressAppliesOnlyToTheSameQueueEntry(t *testing.T) {
	t.Parallel()
	entry := func(name string, generation uint64, attempts int32) *storedpb.QueuedDelivery {
		return &storedpb.QueuedDelivery{Delivery: []byte(name), Generation: generation, Attempts: attempts}
	}
	saved := progress{entry("a", 0, 3), entry("b", 0, 2), entry("c", 7, 1)}

	require.Same(t, saved[1], saved.restore(entry("b", 0, 0)))
	require.Equal(t, saved[2:], saved.after(entry("b", 0, 0)))
	require.Empty(t, saved.after(entry("c", 7, 0)))

	// A recovery gives a delivery a new generation, whose attempts start again.
	for _, other := range []*storedpb.QueuedDelivery{entry("a", 8, 0), entry("d", 0, 0)} {
		require.Same(t, other, saved.restore(other))
		require.Empty(t, saved.after(other))
	}
}
