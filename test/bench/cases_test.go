package bench

import (
	"crypto/tls"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func allCases() []benchCase {
	return []benchCase{
		{name: "floor", prepare: func(b *testing.B) func() sample {
			return newBaseline(b).measureThroughput(standardLoad())
		}},
		{name: "single", prepare: throughput(ok, standardLoad())},
		{name: "rest", prepare: throughput(ok, restLoad())},
		{name: "batch", prepare: throughput(ok, batchLoad())},
		{name: "https", prepare: overHTTPS},
		{name: "instant", prepare: throughput(ok, load{callers: 64, types: 200, size: 1024, long: true})},
		{name: "slow", prepare: throughput(slow, load{callers: 64, types: 200, size: 1024, long: true})},
		{name: "fanout", prepare: throughput(ok, load{callers: 8, types: 1, size: 1024, fanOut: 100, maxPerSecond: 200})},
		{name: "large", prepare: throughput(ok, largeLoad(orderLines))},
		{name: "largerandom", prepare: throughput(ok, largeLoad(randomText))},
		{name: "failing", prepare: throughput(failOnce, load{callers: 64, types: 10, size: 1024})},
		{name: "replicated", prepare: func(b *testing.B) func() sample {
			return newReplicated(b).withTenant(ok, standardLoad()).measureThroughput(standardLoad())
		}},
		{name: "single10", prepare: tenfold(newUp, standardLoad(), 500_000)},
		{name: "rest10", prepare: tenfold(newUp, restLoad(), 500_000)},
		{name: "batch10", prepare: tenfold(newUp, batchLoad(), 1_000_000)},
		{name: "replicated10", prepare: tenfold(newReplicated, standardLoad(), 200_000)},
		{name: "dispatchers1", prepare: dispatchers(1)},
		{name: "dispatchers2", prepare: dispatchers(2)},
		{name: "dispatchers4", prepare: dispatchers(4)},
		{name: "fewhooks", prepare: hooks(100)},
		{name: "manyhooks", prepare: hooks(max(100, scaled(100_000)))},

		{name: "ordered", prepare: withPolicy(inOrder(pb.OrderBy_ORDER_BY_ENDPOINT), typical, 100, 1000)},
		{name: "subjects", prepare: withPolicy(inOrder(pb.OrderBy_ORDER_BY_SUBJECT), typical, 4000, 1000)},
		{name: "manysubjects", prepare: withPolicy(inOrder(pb.OrderBy_ORDER_BY_SUBJECT), ok, 1_000_000, 1_000_000),
			once: true},
		{name: "unbatched", prepare: withPolicy(&pb.Policy{}, typical, 3000, 0)},
		{name: "batched", prepare: withPolicy(inBatches(), typical, 80_000, 0)},
		{name: "polled", prepare: polled},

		{name: "pacedfloor", prepare: func(b *testing.B) func() sample { return newBaseline(b).measureLatencyAlone }},
		{name: "paced", prepare: paced(newUp)},
		{name: "pacedreplicated", prepare: paced(newReplicated)},
		{name: "pacedreleased", prepare: paced(newReleasedReplicated)},
		{name: "hanging", prepare: besideHangingEndpoints},
		{name: "burst", prepare: besideABurst},
		{name: "retries", prepare: besideDueRetries},

		{name: "latedue", prepare: retriesBesideDueRetries},
		{name: "latehanging", prepare: retriesBesideHangingEndpoints},
		{name: "latebursts", prepare: retriesBesideBursts},
		{name: "widelarge", prepare: oneWideEvent(250, 1<<20)},
		{name: "widest", prepare: oneWideEvent(10_000, 1024)},

		{name: "idle", prepare: func(b *testing.B) func() sample { return func() sample { return idle(b) } }},
		{name: "paused", prepare: behindAPausedEndpoint, once: true},
		{name: "drain", prepare: drainAfterAPause, once: true},
		{name: "replay", prepare: replay, once: true},
		{name: "recovery", prepare: recovery, once: true},

		{name: "sqlitefew", prepare: listing(100_000)},
		{name: "sqlitemany", prepare: listing(1_000_000)},
		{name: "redisfew", prepare: listing(100_000, harness.WithRedis())},
		{name: "redismany", prepare: listing(1_000_000, harness.WithRedis())},
		{name: "postgresqlfew", prepare: listingInPostgres(100_000)},
		{name: "postgresqlmany", prepare: listingInPostgres(1_000_000)},
	}
}

func standardLoad() load { return load{callers: 64, types: 10, size: 1024} }

func restLoad() load { return load{callers: 64, types: 10, size: 1024, rest: true} }

func batchLoad() load {
	return load{callers: 8, types: 10, size: 1024, batch: 100, maxPerSecond: 20_000}
}

func largeLoad(of content) load {
	return load{callers: 64, types: 10, size: 64 << 10, content: of, maxPerSecond: 1500}
}

func throughput(path string, l load) func(*testing.B) func() sample {
	return func(b *testing.B) func() sample { return newUp(b).withTenant(path, l).measureThroughput(l) }
}

func paced(start func(*testing.B) *testbed) func(*testing.B) func() sample {
	return func(b *testing.B) func() sample { return start(b).withTenant(ok, standardLoad()).measureLatencyAlone }
}

func overHTTPS(b *testing.B) func() sample {
	r := newUp(b)
	r.sink = startSink(b, &tls.Config{Certificates: []tls.Certificate{r.system.CA.Issue(b).TLS}})
	return r.withTenant(ok, standardLoad()).measureThroughput(standardLoad())
}

// tenfold returns a case with ten tenants, and so ten times the endpoints. It first stores a number of events, which is
// about ten times what one run of the usual case stores.
func tenfold(start func(*testing.B) *testbed, l load, stored int) func(*testing.B) func() sample {
	return func(b *testing.B) func() sample {
		l.tenants = 10
		r := start(b).withTenant(ok, l)
		published, err := r.caller.publishN(b.Context(), batchLoad(), scaled(stored))
		require.NoError(b, err)
		r.sink.await(published)
		r.awaitIdle()
		return r.measureThroughput(l)
	}
}

// dispatchers returns a case that gives n dispatchers enough events to keep every slot busy for the whole run.
func dispatchers(n int) func(*testing.B) func() sample {
	const slots = 64
	return func(b *testing.B) func() sample {
		l := load{callers: 2, batch: 40, types: 40, size: 1024, long: true,
			maxPerSecond: n * slots * int(time.Second/slowResponse)}
		return newSeparate(b, harness.Replicas(harness.Dispatcher, n), harness.Set("max-in-flight", strconv.Itoa(slots))).
			withTenant(slow, l).measureThroughput(l)
	}
}

// hooks returns a case that registers n ORCID hooks, each for a different iD, and broadcasts to 100 of them in turn.
func hooks(n int) func(*testing.B) func() sample {
	return func(b *testing.B) func() sample {
		r := newUp(b)
		tenant := r.system.Tenant(b)
		var creators errgroup.Group
		creators.SetLimit(64)
		for i := range n {
			creators.Go(func() error {
				ctx := b.Context()
				_, err := tenant.API.CreateEndpoint(ctx, &pb.CreateEndpointRequest{TenantId: tenant.ID, Endpoint: &pb.Endpoint{
					Url: r.sink.url(i, ok), Profile: pb.Profile_PROFILE_ORCID, Subjects: []string{orcid(i)},
					Policy: &pb.Policy{CoalesceWindow: durationpb.New(0)},
				}})
				return err
			})
		}
		require.NoError(b, creators.Wait())
		r.caller = r.newCaller("-", r.system.AdminKey)
		return r.measureThroughput(load{callers: 64, types: 100, size: 1024, subject: orcid})
	}
}

// orcid returns the nth ORCID iD, with its ISO 7064 check character.
func orcid(n int) string {
	digits, sum := fmt.Sprintf("%015d", n), 0
	for _, digit := range digits {
		sum = (sum + int(digit-'0')) * 2
	}
	return fmt.Sprintf("%s-%s-%s-%s%c", digits[:4], digits[4:8], digits[8:12], digits[12:], "0123456789X"[(12-sum%11)%11])
}

// besideHangingEndpoints measures latency while 100,000 deliveries wait for one endpoint that never responds, and a
// few wait for each of 200 other such endpoints.
func besideHangingEndpoints(b *testing.B) func() sample {
	r := newUp(b).withTenant(ok, standardLoad())
	hanging := newSink(b)
	for _, l := range []struct{ types, events int }{{1, scaled(100_000)}, {200, scaled(2000)}} {
		backlog := load{callers: 4, types: l.types, size: 1024, batch: 100}
		_, err := r.neighbour(hanging, hang, backlog).publishN(b.Context(), backlog, l.events)
		require.NoError(b, err)
	}
	r.awaitStatus(func(status *pb.Status) bool { return status.GetHistoryLag() == 0 && status.GetReady() <= 2100 })
	return func() sample { return r.measureLatency(func() {}) } // The backlog never drains.
}

// besideABurst measures latency while another tenant publishes batches as fast as it can.
func besideABurst(b *testing.B) func() sample {
	r, burst := newUp(b).withTenant(ok, standardLoad()), load{callers: 4, types: 10, size: 1024, batch: 100}
	other := newSink(b)
	neighbour := r.neighbour(other, ok, burst)
	return func() sample {
		other.reset(false)
		var bursting errgroup.Group
		var accepted int
		bursting.Go(func() (err error) {
			accepted, err = neighbour.publishFor(b.Context(), burst, runTime())
			return err
		})
		s := r.measureLatency(func() {
			require.NoError(b, bursting.Wait())
			r.awaitIdle()
		})
		return s.withFaultsOf(other.totals(accepted))
	}
}

// besideDueRetries makes another tenant's receiver postpone 10,000 deliveries to the same moment with Retry-After.
func besideDueRetries(b *testing.B) func() sample {
	r, other := newUp(b).withTenant(ok, standardLoad()), newSink(b)
	l := load{callers: 4, types: 100, size: 1024, batch: 100}
	neighbour, n := r.neighbour(other, postponed, l), scaled(10_000)
	return func() sample {
		due := time.Now().Add(3*time.Second + time.Duration(n)*time.Millisecond).Truncate(time.Second)
		other.reset(false)
		other.postponedUntil.Store(due.Unix())
		accepted, err := neighbour.publishN(b.Context(), l, n)
		require.NoError(b, err)
		r.awaitStatus(func(status *pb.Status) bool { return status.GetScheduled() >= int64(accepted) })
		<-time.After(time.Until(due))
		s := r.measureLatencyAlone()
		return s.withFaultsOf(other.totals(accepted))
	}
}

func idle(b *testing.B) sample {
	up := harness.Up(b, harness.Unstarted()).Process(harness.Ingest)
	defer up.Stop(b)
	started := time.Now()
	up.Launch(b)
	for up.Ready() != nil {
		require.Less(b, time.Since(started), harness.WaitTimeout, "it is not ready")
		<-time.After(5 * time.Millisecond)
	}
	s := sample{ready: time.Since(started).Seconds()}
	<-time.After(2 * time.Second)
	s.memory = memory(b, "VmRSS", up)
	return s
}
