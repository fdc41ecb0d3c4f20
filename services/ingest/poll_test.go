package ingest

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestFewLapsedLeasesAreRecorded(t *testing.T) {
	var recorded []uint64
	for n := range uint64(200) {
		if recordsLapse(n) {
			recorded = append(recorded, n)
		}
	}
	require.Equal(t, []uint64{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 16, 32, 64, 128}, recorded)
}

func TestPollsAreLimitedForEachTenant(t *testing.T) {
	var polls pollCounter
	var leave func()
	for range maxPollsPerTenant {
		var admitted bool
		leave, admitted = polls.enter(1)
		require.True(t, admitted)
	}
	_, admitted := polls.enter(1)
	require.False(t, admitted)
	_, admitted = polls.enter(2)
	require.True(t, admitted)
	leave()
	_, admitted = polls.enter(1)
	require.True(t, admitted)
}
