package api

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestConcurrentReadsAreLimitedPerTenant(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r readLimiter
		var begun atomic.Int32
		sent := make(chan struct{})
		for range 3 * maxReads {
			go func() {
				_ = r.do(t.Context(), 5, 1, func() error { begun.Add(1); <-sent; return nil })
			}()
		}
		synctest.Wait()
		require.EqualValues(t, maxReads, begun.Load())

		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		require.NoError(t, r.do(ctx, 6, batchReads, func() error { return nil }), "another tenant does not wait")
		require.ErrorIs(t, r.do(ctx, 5, 1, func() error { return nil }), context.DeadlineExceeded)
		close(sent)
		synctest.Wait()
		require.EqualValues(t, 3*maxReads, begun.Load())
	})
}
