package bench

import (
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/history/postgres"
	"github.com/ringback-dev/ringback/internal/history/postgres/postgrestest"
	"github.com/ringback-dev/ringback/internal/history/redis"
	"github.com/ringback-dev/ringback/internal/history/sqlite"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/redisconn"
	"github.com/ringback-dev/ringback/internal/redisconn/redistest"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

//nolint:gochecknoglobals // Test flags must be package variables.
var historySizes = flag.String("deliveries", "100000,1000000",
	"the sizes at which BenchmarkHistory measures, with commas")

// BenchmarkHistory fills each store, and times pages of 50 by each filter, at random depths. It calls the history
// directly, so the figures leave out gRPC and the reading of each last attempt or event from JetStream.
//
// Every event has a reference of its own, and one delivery with one attempt. They are spread evenly over 4 tenants,
// 10 endpoints each, and 5 types; 1 in 100 is shelved and 1 in 100 pending. A write takes 1,000 of them.
// There are 1,000 subjects, and after every 100 deliveries one more event matches no endpoint.
func BenchmarkHistory(b *testing.B) {
	var table historyTable

	path := filepath.Join(b.TempDir(), "history.db")
	file, err := sqlite.Open(path, slog.New(slog.DiscardHandler))
	require.NoError(b, err)
	defer file.Close()
	measureHistory(b, &table, "SQLite", file, func() int64 {
		info, err := os.Stat(path)
		require.NoError(b, err)
		return info.Size()
	})

	client, err := redisconn.Open(redistest.Start(b).URL(), redisconn.TLS{})
	require.NoError(b, err)
	defer client.Close()
	measureHistory(b, &table, "Redis", redis.New(client), func() int64 {
		used, err := strconv.ParseInt(client.InfoMap(b.Context(), "memory").Item("Memory", "used_memory"), 10, 64)
		require.NoError(b, err)
		return used
	})

	db := postgrestest.Start(b).NewDatabase(b)
	database, err := postgres.Open(db.URL, slog.New(slog.DiscardHandler))
	require.NoError(b, err)
	defer database.Close()
	measureHistory(b, &table, "PostgreSQL", database, func() int64 {
		return db.Int("SELECT pg_database_size(current_database())")
	})
	table.print()
}

func measureHistory(b *testing.B, table *historyTable, name string, store packed.Store, bytes func() int64) {
	h := history.New(store, 24*time.Hour)
	writer, err := h.Writer(b.Context())
	require.NoError(b, err)
	fill := &historyFill{Rand: rand.New(rand.NewPCG(1, 1)), start: time.Now().Add(-12 * time.Hour)}
	empty := bytes()

	for text := range strings.SplitSeq(*historySizes, ",") {
		size, err := strconv.Atoi(text)
		require.NoError(b, err)
		table.add("history", fmt.Sprintf("%s, %d", name, size))

		began, cpu, had := time.Now(), ownCPU(b), len(fill.events)
		for len(fill.events) < size {
			require.NoError(b, writer.Apply(b.Context(), fill.batch(1000)))
		}
		added := len(fill.events) - had
		table.add("deliveries indexed a second", fmt.Sprintf("%.0f", float64(added)/time.Since(began).Seconds()))
		table.add("Ringback's CPU for each", fmt.Sprintf("%.1f µs", (ownCPU(b)-cpu).Seconds()*1e6/float64(added)))
		table.add("bytes for each", fmt.Sprint((bytes()-empty)/int64(len(fill.events))))

		// measure times a query that starts from the nth event, and returns the size of its page.
		measure := func(name string, query func(n int, until time.Time) (int, error)) {
			took := make([]time.Duration, 500)
			for i := range took {
				n := len(fill.events)/5 + fill.IntN(len(fill.events)*4/5) // Skip the oldest, which may not fill a page.
				began := time.Now()
				found, err := query(n, fill.events[n].Time().Add(time.Millisecond))
				took[i] = time.Since(began)
				require.NoError(b, err)
				require.NotZero(b, found, name)
			}
			slices.Sort(took)
			table.add(name, fmt.Sprintf("%.1f ms", took[len(took)*99/100].Seconds()*1000))
		}
		for _, c := range fill.cases() {
			measure("p99 by "+c.name, func(n int, until time.Time) (int, error) {
				filter := history.Filter{Tenant: historyTenant(n), Until: until}
				c.narrow(&filter, n)
				page, err := h.List(b.Context(), filter, 50)
				return len(page), err
			})
		}
		for _, c := range eventCases() {
			measure("p99 of events by "+c.name, func(n int, until time.Time) (int, error) {
				filter := history.EventFilter{Tenant: historyTenant(n), Until: until}
				c.narrow(&filter, n)
				page, err := h.ListEvents(b.Context(), filter, 50)
				return len(page), err
			})
		}
		measure("p99 of an endpoint's attempts", func(n int, until time.Time) (int, error) {
			filter := history.AttemptFilter{Tenant: historyTenant(n), Endpoint: 1<<62 + id.UID(n%40), Until: until}
			page, err := h.EndpointAttempts(b.Context(), filter, 50)
			return len(page), err
		})
	}
}

func ownCPU(b *testing.B) time.Duration {
	var usage syscall.Rusage
	require.NoError(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// A historyFill generates deliveries. Every field of the nth delivery except its state is derived from n.
type historyFill struct {
	*rand.Rand
	start  time.Time
	ids    id.Source
	events []id.ID
}

func historyTenant(n int) id.UID    { return 1<<62 + id.UID(n%4) }
func historyEndpoint(n int) string  { return fmt.Sprintf("ep_%026d", n/4%10) }
func historyType(n int) string      { return fmt.Sprintf("submission.kind_%d", n/40%5) }
func historySubject(n int) string   { return fmt.Sprintf("10.%d", n%1000) }
func historyReference(n int) string { return fmt.Sprintf("order-%d", n) }

func (f *historyFill) batch(size int) *history.Batch {
	batch := new(history.Batch)
	for range size {
		n := len(f.events)
		now := f.start.Add(time.Duration(n) * time.Millisecond)
		event := f.ids.New(now)
		f.events = append(f.events, event)
		batch.AddEntry(historyTenant(n), uint64(n+1), &storedpb.Entry{Kind: &storedpb.Entry_Event{Event: &storedpb.Event{
			Id: event.Bytes(), Type: historyType(n), Reference: historyReference(n), Subjects: []string{historySubject(n)},
			Targets: []*storedpb.Target{{EndpointId: historyEndpoint(n), Endpoint: 1<<62 + uint64(n%40)}},
		}}}, nil)
		if n%100 == 0 {
			unmatched := &storedpb.Entry_Event{Event: &storedpb.Event{Id: f.ids.New(now).Bytes(), Type: historyType(n / 10)}}
			batch.AddEntry(historyTenant(n/100), uint64(n+1), &storedpb.Entry{Kind: unmatched}, nil)
		}

		record := &storedpb.Record{
			Delivery: event.Bytes(), Time: now.UnixNano(), State: pb.DeliveryState_DELIVERY_STATE_DELIVERED,
			Attempt: &storedpb.Attempt{StatusCode: 200, Duration: f.Int64N(1e8), Trigger: pb.Trigger_TRIGGER_PUBLISH},
		}
		switch f.IntN(100) {
		case 0:
			record.State = pb.DeliveryState_DELIVERY_STATE_SHELVED
		case 1:
			record.State, record.NextAttemptAt = pb.DeliveryState_DELIVERY_STATE_PENDING, now.Add(time.Hour).UnixNano()
		}
		batch.AddRecords(historyTenant(n), uint64(n+1), &storedpb.Records{Records: []*storedpb.Record{record}})
	}
	return batch
}

type historyCase struct {
	name   string
	narrow func(f *history.Filter, n int)
}

func (f *historyFill) cases() []historyCase {
	type filter = history.Filter
	endpoint := func(f *filter, n int) { f.EndpointIDs = []string{historyEndpoint(n)} }
	eventType := func(f *filter, n int) { f.Type = historyType(n) }
	state := func(f *filter, _ int) { f.States = []pb.DeliveryState{pb.DeliveryState_DELIVERY_STATE_SHELVED} }
	return []historyCase{
		{"time alone", func(*filter, int) {}},
		{"endpoint", endpoint},
		{"three endpoints", func(f *filter, n int) {
			f.EndpointIDs = []string{historyEndpoint(n), historyEndpoint(n + 4), historyEndpoint(n + 8)}
		}},
		{"from and until", func(f *filter, _ int) { f.From = f.Until.Add(-time.Second) }},
		{"event", func(filter *filter, n int) { filter.Event = f.events[n] }},
		{"reference", func(f *filter, n int) { f.Reference = historyReference(n) }},
		{"type", eventType},
		{"state", state},
		{"failing", func(f *filter, _ int) { f.Failing = true }},
		{"endpoint and state", func(f *filter, n int) { endpoint(f, n); state(f, n) }},
		{"endpoint and type", func(f *filter, n int) { endpoint(f, n); eventType(f, n) }},
		{"state, all tenants", func(f *filter, n int) { f.Tenant = history.AllTenants; state(f, n) }},
		{"endpoint, all tenants", func(f *filter, n int) { f.Tenant = history.AllTenants; endpoint(f, n) }},
	}
}

type eventCase struct {
	name   string
	narrow func(f *history.EventFilter, n int)
}

func eventCases() []eventCase {
	type filter = history.EventFilter
	return []eventCase{
		{"time alone", func(*filter, int) {}},
		{"from and until", func(f *filter, _ int) { f.From = f.Until.Add(-time.Second) }},
		{"type", func(f *filter, n int) { f.Type = historyType(n) }},
		{"reference", func(f *filter, n int) { f.Reference = historyReference(n) }},
		{"subject", func(f *filter, n int) { f.Subject = historySubject(n) }},
		{"unmatched", func(f *filter, _ int) { f.Unmatched = true }},
		{"unmatched and type", func(f *filter, n int) { f.Unmatched, f.Type = true, historyType(n) }},
		{"type, all tenants", func(f *filter, n int) { f.Tenant, f.Type = history.AllTenants, historyType(n) }},
		{"subject, all tenants", func(f *filter, n int) { f.Tenant, f.Subject = history.AllTenants, historySubject(n) }},
	}
}

// A historyTable is filled column by column.
type historyTable [][]string

func (t *historyTable) add(row, cell string) {
	i := slices.IndexFunc(*t, func(cells []string) bool { return cells[0] == row })
	if i < 0 {
		i, *t = len(*t), append(*t, []string{row})
	}
	(*t)[i] = append((*t)[i], cell)
}

func (t *historyTable) print() {
	out := table{w: os.Stdout, head: (*t)[0]}
	for _, cells := range (*t)[1:] {
		out.row(cells...)
	}
}
