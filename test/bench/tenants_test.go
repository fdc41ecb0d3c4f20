package bench

import (
	"log/slog"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/sqlite"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// BenchmarkTenantTotals times the history's part of the tenants page in its worst case: 10,000 tenants, each with a
// backlog and with attempts in every hour of the last day.
func BenchmarkTenantTotals(b *testing.B) {
	store, err := sqlite.Open(filepath.Join(b.TempDir(), "history.db"), slog.New(slog.DiscardHandler))
	require.NoError(b, err)
	defer store.Close()
	h := history.New(store, 48*time.Hour)
	writer, err := h.Writer(b.Context())
	require.NoError(b, err)

	var ids id.Source
	start, tenants, batch := time.Now().Add(-24*time.Hour), make([]id.UID, 10_000), new(history.Batch)
	for i := range tenants {
		tenants[i] = id.NewUID()
		event, records := ids.New(start), &storedpb.Records{}
		batch.AddEntry(tenants[i], uint64(i+1), &storedpb.Entry{Kind: &storedpb.Entry_Event{Event: &storedpb.Event{
			Id: event.Bytes(), Type: "t", Targets: []*storedpb.Target{{EndpointId: "e", Endpoint: uint64(id.NewUID())}},
		}}}, nil)
		for hour := range time.Duration(24) {
			records.Records = append(records.Records, &storedpb.Record{
				Delivery: event.Bytes(), Time: start.Add(hour * time.Hour).UnixNano(),
				State: pb.DeliveryState_DELIVERY_STATE_PENDING, Attempt: &storedpb.Attempt{StatusCode: 500},
			})
		}
		batch.AddRecords(tenants[i], uint64(i+1), records)
	}
	require.NoError(b, writer.Apply(b.Context(), batch))

	for b.Loop() {
		totals, err := h.TenantTotals(b.Context(), tenants, start)
		require.NoError(b, err)
		require.Equal(b, history.TenantTotals{Backlog: 1, Attempts: 24, Failures: 24}, totals[tenants[0]])
	}
}
