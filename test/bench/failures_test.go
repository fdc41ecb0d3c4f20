package bench

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// retryDelay is the delay of the retries whose lateness is measured.
const retryDelay = time.Second

// newRetryingUp returns a testbed whose measured tenant has every first attempt fail, and retries after retryDelay.
func newRetryingUp(b *testing.B) *testbed {
	r := newUp(b).withTenant(failOnce, standardLoad())
	for i := range standardLoad().types {
		r.tenant.Update(typeName(i)+"-0", &pb.Endpoint{Policy: harness.Retries(retryDelay)})
	}
	return r
}

// measureRetryLateness publishes 10 events a second, and measures how long after its due time each retry arrives.
func (r *testbed) measureRetryLateness() sample {
	const interval = 100 * time.Millisecond
	defer r.profile()()
	r.sink.reset(true)
	r.sink.retryDelay.Store(int64(retryDelay))
	l, n, started := standardLoad(), int(2*runTime()/interval), time.Now()
	var calls errgroup.Group
	for i := range n {
		<-time.After(time.Until(started.Add(time.Duration(i) * interval)))
		calls.Go(func() error { return r.caller.publish(r.b.Context(), l, i, l.body(time.Now())) })
	}
	require.NoError(r.b, calls.Wait())
	r.sink.await(n)
	return r.sink.totals(n)
}

func retriesBesideDueRetries(b *testing.B) func() sample {
	r, other, l := newRetryingUp(b), newSink(b), load{callers: 4, types: 100, size: 1024, batch: 100}
	neighbour, n := r.neighbour(other, postponed, l), scaled(100_000)
	return func() sample {
		due := time.Now().Add(5*time.Second + time.Duration(n)*time.Second/4000).Truncate(time.Second)
		other.reset(false)
		other.postponedUntil.Store(due.Unix())
		accepted, err := neighbour.publishN(b.Context(), l, n)
		require.NoError(b, err)
		r.awaitStatus(func(status *pb.Status) bool { return status.GetScheduled() >= int64(accepted) })
		<-time.After(time.Until(due.Add(-retryDelay)))
		s := r.measureRetryLateness()
		other.await(accepted)
		r.awaitIdle()
		return s.withFaultsOf(other.totals(accepted))
	}
}

// The hanging endpoints time out after two seconds and retry a second later, so they always have retries due.
func retriesBesideHangingEndpoints(b *testing.B) func() sample {
	r, l := newRetryingUp(b), load{callers: 4, types: scaled(1000), size: 1024, batch: 100}
	tenant := r.createTenant(newSink(b), hang, l)
	for i := range l.types {
		tenant.Update(typeName(i)+"-0", &pb.Endpoint{Policy: &pb.Policy{
			Timeout: durationpb.New(2 * time.Second), RetryDelays: []*durationpb.Duration{durationpb.New(time.Second)},
			RepeatLastDelay: new(true), ExpireAfter: durationpb.New(time.Hour),
		}})
	}
	neighbour := r.newCaller(tenant.ID, tenant.Secret)
	return func() sample {
		_, err := neighbour.publishN(b.Context(), l, 10*l.types)
		require.NoError(b, err)
		return r.measureRetryLateness()
	}
}

// Every first attempt of the bursting tenants fails too.
func retriesBesideBursts(b *testing.B) func() sample {
	r, other, burst := newRetryingUp(b), newSink(b), load{callers: 1, types: 2, size: 1024, batch: 100, maxPerSecond: 500}
	var neighbours []*caller
	for range 20 {
		neighbours = append(neighbours, r.neighbour(other, failOnce, burst))
	}
	return func() sample {
		other.reset(false)
		var bursting errgroup.Group
		var accepted atomic.Int64
		for _, neighbour := range neighbours {
			bursting.Go(func() error {
				n, err := neighbour.publishFor(b.Context(), burst, 2*runTime())
				accepted.Add(int64(n))
				return err
			})
		}
		s := r.measureRetryLateness()
		require.NoError(b, bursting.Wait())
		other.await(int(accepted.Load()))
		r.awaitIdle()
		return s.withFaultsOf(other.totals(int(accepted.Load())))
	}
}

// oneWideEvent returns a case that sends a single event to many endpoints that each take two seconds to respond.
func oneWideEvent(endpoints, size int) func(*testing.B) func() sample {
	return func(b *testing.B) func() sample {
		l := load{callers: 1, types: 1, size: size, fanOut: scaled(endpoints)}
		r := newUp(b).withTenant(verySlow, l)
		return func() sample {
			r.sink.reset(false)
			_, err := r.caller.publishN(b.Context(), l, 1)
			require.NoError(b, err)
			r.sink.await(l.fanOut)
			r.awaitIdle()
			s := r.sink.totals(l.fanOut)
			s.memory = memory(b, "VmHWM", r.servers...)
			return s
		}
	}
}
