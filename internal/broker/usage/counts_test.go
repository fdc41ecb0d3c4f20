package usage

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/id"
)

func TestCountsFollowExpiryAndErasure(t *testing.T) {
	c, start := counts{Runs: map[id.UID][]run{}}, time.Now()
	c.add(2, 1, start, 5000, time.Hour)
	for seq := uint64(2); seq <= 101; seq++ {
		c.add(3, seq, start.Add(time.Duration(seq)*30*time.Second), 10, time.Hour)
	}
	sum := func(first uint64) map[id.UID]int64 {
		totals := map[id.UID]int64{}
		c.sum(first, totals)
		return totals
	}
	require.Equal(t, map[id.UID]int64{2: 5000, 3: 1000}, sum(1))
	require.Equal(t, map[id.UID]int64{3: 500}, sum(52))
	c.remove(3, 90, 10)
	require.Equal(t, map[id.UID]int64{3: 490}, sum(52))
	require.Empty(t, sum(102))
	require.Empty(t, c.Runs)
}
