package resilience

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// A copy of the body for each request would take 250 MiB.
func TestLargeBodyIsHeldOnceForAllItsRequests(t *testing.T) {
	t.Parallel()
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		const endpoints = 250
		var arrived atomic.Int32
		release, body := make(chan struct{}), `"`+strings.Repeat("x", 1<<20-2)+`"`
		receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			size, _ := io.Copy(io.Discard, r.Body)
			arrived.Add(1)
			<-release
			if size <= int64(len(body)) {
				w.WriteHeader(http.StatusGone)
			}
		}))
		defer receiver.Close()
		finish := sync.OnceFunc(func() { close(release) })
		defer finish()
		tenant := sys.Tenant(t)
		for range endpoints {
			tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: &pb.Policy{Timeout: durationpb.New(time.Minute)}})
		}
		tenant.Publish(&pb.Event{Body: []byte(body), ContentType: "application/json"})
		harness.Await(t, func() bool { return arrived.Load() == endpoints }, "not all requests arrived")
		for _, p := range sys.Processes(harness.Dispatcher) {
			require.Less(t, p.Metric(t, "go_memstats_heap_alloc_bytes"), float64(125<<20))
		}
		finish()
		tenant.AwaitCount(harness.Delivered, endpoints)
	})
}

// GOMEMLIMIT takes the place of a cgroup's limit here. An eighth of it is for payloads, and an endpoint may use half.
func TestBytesInFlightAreLimited(t *testing.T) {
	t.Parallel()
	const events, limitMiB = 24, 16
	sys := harness.Separate(t, harness.Env(fmt.Sprintf("GOMEMLIMIT=%dMiB", 8*limitMiB)))
	release, body := make(chan struct{}), `"`+strings.Repeat("x", 1<<20-2)+`"`
	hanging, healthy := harness.NewReceiver(t, harness.Hold(release, harness.Status(200))), harness.NewReceiver(t)
	tenant, policy := sys.Tenant(t), &pb.Policy{Timeout: durationpb.New(time.Minute)}
	tenant.Endpoint(&pb.Endpoint{Url: hanging.URL, EventTypes: []string{"hangs"}, Policy: policy})
	tenant.Endpoint(&pb.Endpoint{Url: healthy.URL, EventTypes: []string{harness.EventType}})
	for range events {
		tenant.Publish(&pb.Event{Type: "hangs", Body: []byte(body), ContentType: "application/json"})
	}
	hanging.Await(limitMiB / 2)
	tenant.AwaitState(tenant.Send(body), harness.Delivered)
	require.Equal(t, limitMiB/2, hanging.Peak())

	close(release)
	tenant.AwaitCount(harness.Delivered, events+1)
	require.Equal(t, events, hanging.Count())
}
