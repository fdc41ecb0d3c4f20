package id_test

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/id"
)

func TestIDsIncreaseWithinAMillisecond(t *testing.T) {
	var source id.Source
	now := time.Date(2026, 3, 3, 8, 5, 9, 7e6, time.UTC)
	last := id.Floor(now)
	for range 5000 {
		next := source.New(now)
		require.Positive(t, next.Compare(last.WithIndex(0xffff)))
		require.Greater(t, next.String(), last.String())
		require.Equal(t, now, next.Time())
		last = next
	}
	require.Negative(t, last.Compare(id.Floor(now.Add(time.Millisecond))))
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{
		"evt_01JNDF4A9S0000000000000000", "evt_", "dlv_01JNDF4A9S0000000000000000", "evt_8ZZZZZZZZZZZZZZZZZZZZZZZZZ",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		parsed, ok := id.Event.Parse(text)
		if !ok {
			return
		}
		again, ok := id.Event.Parse(id.Event.Format(parsed))
		require.True(t, ok)
		require.Equal(t, parsed, again)
		_, ok = id.Delivery.Parse(text)
		require.False(t, ok)
	})
}

func TestSeriesIsSortedDespiteConcurrentCallers(t *testing.T) {
	var source id.Source
	var callers sync.WaitGroup
	now := time.Now()
	for i := range 8 {
		callers.Go(func() {
			assert.True(t, slices.IsSortedFunc(source.Series(now.Add(time.Duration(i)*time.Millisecond), 1000),
				id.ID.Compare))
		})
	}
	callers.Wait()
}
