package bench

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// A backlog is a testbed with one endpoint, and the events that have been published to it.
type backlog struct {
	*testbed
	endpointID string
	events     int
}

func newBacklog(b *testing.B, events int, paused bool) backlog {
	l := load{callers: 4, types: 1, size: 1024, batch: 250}
	made := backlog{testbed: newUp(b).withTenant(ok, l), endpointID: typeName(0) + "-0"}
	if paused {
		made.tenant.Pause(made.endpointID)
	}
	var err error
	made.events, err = made.caller.publishN(b.Context(), l, scaled(events))
	require.NoError(b, err)
	made.awaitStatus(func(status *pb.Status) bool { return status.GetReady()+status.GetHistoryLag() == 0 })
	return made
}

func behindAPausedEndpoint(b *testing.B) func() sample {
	return func() sample {
		r := newBacklog(b, 1_000_000, true)
		cpu := r.cpu()
		<-time.After(runTime())
		s := sample{cpu: (r.cpu() - cpu) / runTime().Seconds(), memory: memory(b, "VmHWM", r.servers...)}
		s.lost = max(0, r.events-int(r.awaitStatus(func(*pb.Status) bool { return true }).GetInLanes()))
		return s
	}
}

func drainAfterAPause(b *testing.B) func() sample {
	r := newBacklog(b, 100_000, true)
	return func() sample { return r.deliverAll(func() { r.tenant.Resume(r.endpointID) }) }
}

func replay(b *testing.B) func() sample {
	r := newBacklog(b, 100_000, false)
	r.awaitIdle()
	return func() sample {
		return r.deliverAll(func() {
			_, err := r.tenant.API.ReplayDeliveries(b.Context(), &pb.ReplayDeliveriesRequest{
				TenantId: r.tenant.ID, Id: r.endpointID, States: []pb.DeliveryState{harness.Delivered},
			})
			require.NoError(b, err)
		})
	}
}

// recovery measures the recovery of deliveries that have each failed once, and are waiting for a retry in an hour.
func recovery(b *testing.B) func() sample {
	l := load{callers: 4, types: 1, size: 1024, batch: 250}
	r := backlog{testbed: newUp(b).withTenant(failOnce, l), endpointID: typeName(0) + "-0"}
	r.tenant.Update(r.endpointID, &pb.Endpoint{Policy: harness.Retries(time.Hour)})
	var err error
	r.events, err = r.caller.publishN(b.Context(), l, scaled(100_000))
	require.NoError(b, err)
	r.awaitStatus(func(status *pb.Status) bool {
		return status.GetScheduled() >= int64(r.events) && status.GetHistoryLag() == 0
	})
	working := newSink(b)
	r.tenant.Update(r.endpointID, &pb.Endpoint{Url: working.url(0, ok)})
	r.sink = working
	return func() sample {
		return r.deliverAll(func() {
			_, err := r.tenant.API.RecoverDeliveries(b.Context(), &pb.RecoverDeliveriesRequest{TenantId: r.tenant.ID})
			require.NoError(b, err)
		})
	}
}

// deliverAll measures a run in which calling begin causes every event to be delivered once.
func (r backlog) deliverAll(begin func()) sample {
	defer r.profile()()
	r.sink.reset(false)
	cpu, started := r.cpu(), time.Now()
	begin()
	r.sink.await(r.events)
	// The retries that a recovery has replaced stay scheduled.
	r.awaitStatus(func(s *pb.Status) bool { return s.GetReady()+s.GetInLanes()+s.GetHistoryLag() == 0 })
	s := r.sink.totals(r.events)
	s.delivered, s.cpu = float64(r.events-s.lost)/time.Since(started).Seconds(), (r.cpu()-cpu)/float64(r.events)
	s.memory = memory(r.b, "VmHWM", r.servers...)
	return s
}
