package eventlog_test

import (
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/ringback-dev/ringback/internal/broker/brokertest"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

func TestDeferredRecordsAreStoredWhenTheirCallReturns(t *testing.T) {
	t.Parallel()
	const callers, rounds = 20, 3
	b := brokertest.Start(t)
	log := brokertest.Log(t, b)
	var calls errgroup.Group
	for caller := range callers {
		store := log.RecordDeferred
		if caller == 0 {
			store = log.Record
		}
		calls.Go(func() (err error) {
			for round := 0; round < rounds && err == nil; round++ {
				err = store(t.Context(), tenant, &storedpb.Record{Time: int64(caller*rounds + round)})
			}
			return err
		})
	}
	require.NoError(t, calls.Wait())

	info, err := log.Info(t.Context())
	require.NoError(t, err)
	times := map[int64]bool{}
	for seq := range info.Last.Attempts {
		records, err := log.Records(t.Context(), seq+1)
		require.NoError(t, err)
		for _, record := range records.GetRecords() {
			times[record.GetTime()] = true
		}
	}
	require.Len(t, times, callers*rounds)
}
