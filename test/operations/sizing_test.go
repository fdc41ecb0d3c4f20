package operations

import (
	"bytes"
	"flag"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

//nolint:gochecknoglobals // Test flags have no other place.
var sizingEvents = flag.Int("events", 200, "how many events each row of TestSizing is measured with")

// TestSizing prints the manual's table of sizes. It checks each row against an upper bound, so that stored data cannot
// grow unnoticed.
func TestSizing(t *testing.T) {
	t.Parallel()
	const bodySize = 1024
	broker := harness.NewBroker(t, "")
	broker.Set("pprof", "true")
	broker.Start(t)
	sys := harness.Up(t, harness.WithRedis(), harness.Set("nats-url", broker.Addr))
	js, n := harness.JetStream(t, broker.Addr), *sizingEvents
	receiver := harness.NewReceiver(t, func(w http.ResponseWriter, request *http.Request) {
		if request.URL.Path == "/failing" {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	accepting, failing := receiver.URL+"/accepting", receiver.URL+"/failing"

	measure := func() (size [3]int) {
		for _, stream := range listStreams(t, js) {
			size[0] += int(stream.State.Bytes)
		}
		size[1], _ = strconv.Atoi(strings.TrimPrefix(sys.Redis.Do(t,
			`EVAL "local sum = 0 for _, key in ipairs(redis.call('KEYS', 'ringback:history:*')) do `+
				`sum = sum + redis.call('MEMORY', 'USAGE', key, 'SAMPLES', 0) end return sum" 0`), ":"))
		if n >= 5000 { // Fewer events make no measurable difference to the heap.
			size[2] = idleHeap(t, broker)
		}
		return size
	}

	before, held := measure(), 0
	table := "\n| an event of 1 KiB | JetStream | Redis | a broker's heap |\n|---|--:|--:|--:|\n"
	defer func() { t.Log(table) }()
	for _, row := range []struct {
		name             string
		urls             []string
		keyed, paused    bool
		jetStream, redis int // The upper bounds.
	}{
		{name: "that matches no endpoint", jetStream: 1400, redis: 200},
		{name: "the same, with an idempotency key", keyed: true, jetStream: 1500, redis: 200},
		{name: "delivered to one endpoint", urls: []string{accepting}, jetStream: 1700, redis: 500},
		{name: "delivered to two", urls: []string{accepting, accepting}, jetStream: 2000, redis: 900},
		{name: "held for a paused endpoint", urls: []string{accepting}, paused: true, jetStream: 1700, redis: 500},
		{name: "that failed once, and waits for its retry", urls: []string{failing}, jetStream: 2200, redis: 500},
	} {
		tenant := sys.Tenant(t)
		for _, url := range row.urls {
			if endpoint := tenant.Endpoint(&pb.Endpoint{Url: url, Policy: harness.Retries(time.Hour)}); row.paused {
				tenant.Pause(endpoint.GetId())
			}
		}
		events := make([]*pb.Event, n)
		for i := range events {
			events[i] = &pb.Event{
				Type: "order.paid", Reference: fmt.Sprint("order-", i), ContentType: "text/plain",
				Body: bytes.Repeat([]byte("x"), bodySize),
			}
			if row.keyed {
				events[i].IdempotencyKey = events[i].GetReference()
			}
		}

		requests := receiver.Count() + n*len(row.urls)
		for batch := range slices.Chunk(events, 50) {
			_, err := tenant.API.PublishBatch(t.Context(), &pb.PublishBatchRequest{TenantId: tenant.ID, Events: batch})
			require.NoError(t, err)
		}
		if row.paused {
			held += n
		} else {
			receiver.Await(requests)
		}
		harness.Eventually(t, func() error {
			status, err := sys.Status(t)
			if status.GetReady()+status.GetHistoryLag() > 0 || status.GetInLanes() != int64(held) {
				return fmt.Errorf("there is work left: %v", status)
			}
			return err
		})
		after := measure()

		inJetStream, inRedis := (after[0]-before[0])/n, (after[1]-before[1])/n
		require.True(t, bodySize < inJetStream && inJetStream <= row.jetStream,
			"an event %s takes %d bytes in JetStream", row.name, inJetStream)
		require.True(t, 0 < inRedis && inRedis <= row.redis, "an event %s takes %d bytes in Redis", row.name, inRedis)
		table += fmt.Sprintf("| %s | %d | %d | %d |\n", row.name, inJetStream, inRedis, (after[2]-before[2])/n)
		before = after
	}
}

// idleHeap returns a broker's heap size after its caches have expired and its garbage has been collected.
func idleHeap(t *testing.T, broker *harness.Process) int {
	<-time.After(15 * time.Second)
	for range 3 { // A pool's buffers outlive one collection.
		_, err := broker.Ops("/debug/pprof/heap?gc=1")
		require.NoError(t, err)
	}
	return int(broker.Metric(t, "go_memstats_heap_alloc_bytes"))
}
