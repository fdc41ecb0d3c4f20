package outage

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestRetry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tracker := &Tracker{Limit: 10 * time.Second}
		// waited returns how long one call takes if the dependency comes back after the given time.
		waited := func(ctx context.Context, back time.Duration) float64 {
			began := time.Now()
			tracker.Retry(ctx, func() bool { return time.Since(began) >= back })
			return time.Since(began).Seconds()
		}
		ctx := t.Context()
		require.InDelta(t, 3, waited(ctx, 3*time.Second), 0.3, "a short outage is waited out")
		require.InDelta(t, 10, waited(ctx, time.Hour), 0.3, "a long one is waited for up to the limit")
		require.Zero(t, waited(ctx, time.Hour), "and then calls fail at once")
		require.Zero(t, waited(ctx, 0))
		require.InDelta(t, 10, waited(ctx, time.Hour), 0.3, "a success ends the outage")

		<-time.After(time.Minute)
		require.InDelta(t, 3, waited(ctx, 3*time.Second), 0.3, "so does a long time without calls")

		short, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		require.InDelta(t, 1, waited(short, time.Hour), 0.01)
	})
}
