package eventlog_test

import (
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/ringback-dev/ringback/internal/broker/brokertest"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

func TestConcurrentErasuresLeaveOneCopyOfTheRecords(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	log := brokertest.Log(t, b)
	const erased = 5
	var records []*storedpb.Record
	for i := range erased + 1 {
		records = append(records, &storedpb.Record{
			Delivery: id.ID{byte(i + 1)}.Bytes(), Attempt: &storedpb.Attempt{ResponseBody: []byte("private")},
		})
	}
	require.NoError(t, log.Record(t.Context(), tenant, records...))

	var erasures errgroup.Group
	for i := range erased {
		erasures.Go(func() error { return log.EraseResponse(t.Context(), 1, i, id.ID{byte(i + 1)}) })
	}
	require.NoError(t, erasures.Wait())
	require.NoError(t, log.EraseResponse(t.Context(), 1, erased, id.ID{99}), "the record of another delivery stays")

	stored, err := log.Records(t.Context(), 1)
	require.NoError(t, err)
	require.Len(t, stored.GetRecords(), erased+1)
	for i, record := range stored.GetRecords() {
		require.Equal(t, i < erased, record.GetAttempt().GetResponseErased())
		require.Equal(t, i < erased, record.GetAttempt().GetResponseBody() == nil)
	}
	info, err := b.Attempts.Info(t.Context())
	require.NoError(t, err)
	require.EqualValues(t, 1, info.State.Msgs)
}

func TestErasingTheOldestResponseIsNotReportedAsAPurge(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	log, delivery := brokertest.Log(t, b), id.ID{1}
	record := &storedpb.Record{Delivery: delivery.Bytes(), Attempt: &storedpb.Attempt{ResponseBody: []byte("private")}}
	require.NoError(t, log.Record(t.Context(), tenant, record))
	_, err := b.Attempts.Verify(t.Context())
	require.NoError(t, err)

	require.NoError(t, log.EraseResponse(t.Context(), 1, 0, delivery))
	state, err := b.Attempts.Verify(t.Context())
	require.NoError(t, err)
	require.EqualValues(t, 2, state.FirstSeq)
	losses, err := b.RecentLosses(t.Context())
	require.NoError(t, err)
	require.Empty(t, losses)
}
