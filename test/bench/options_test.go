package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// withPolicy returns a case that publishes a number of events to one endpoint, spread over a number of subjects. The
// measured time runs from the first publish until the last delivery is in the history.
func withPolicy(policy *pb.Policy, path string, events, subjects int) func(*testing.B) func() sample {
	return func(b *testing.B) func() sample {
		l := load{callers: 2, types: 1, size: 1024, batch: 100, subjects: subjects}
		r := backlog{testbed: newUp(b).withTenant(path, l), endpointID: typeName(0) + "-0"}
		r.tenant.Update(r.endpointID, &pb.Endpoint{Policy: policy})
		r.events = (scaled(events) + l.batch - 1) / l.batch * l.batch
		return func() sample {
			return r.deliverAll(func() {
				_, err := r.caller.publishN(b.Context(), l, r.events)
				require.NoError(b, err)
			})
		}
	}
}

func inOrder(by pb.OrderBy) *pb.Policy { return &pb.Policy{Ordered: new(true), OrderBy: &by} }

func inBatches() *pb.Policy { return &pb.Policy{Batch: &pb.BatchPolicy{MaxEvents: 100}} }

// polled measures four pollers that fetch and acknowledge a backlog, 100 deliveries at a time.
func polled(b *testing.B) func() sample {
	l := load{callers: 2, types: 1, size: 1024, batch: 100}
	r := newUp(b).withTenant(ok, load{})
	endpoint := r.tenant.Endpoint(&pb.Endpoint{Polling: true}).GetId()
	return func() sample {
		cpu, started := r.cpu(), time.Now()
		events, err := r.caller.publishN(b.Context(), l, scaled(20_000))
		require.NoError(b, err)
		r.awaitStatus(func(status *pb.Status) bool { return status.GetReady() == 0 })
		counts := make(chan int)
		for range 4 {
			go func() { counts <- r.pollAll(endpoint) }()
		}
		got := <-counts + <-counts + <-counts + <-counts
		r.awaitIdle()
		return sample{
			delivered: float64(got) / time.Since(started).Seconds(), cpu: (r.cpu() - cpu) / float64(events),
			memory: memory(b, "VmHWM", r.servers...), lost: max(events-got, 0), duplicates: max(got-events, 0),
		}
	}
}

// pollAll polls and acknowledges until a poll returns nothing, and returns the number of deliveries.
func (r *testbed) pollAll(endpoint string) (count int) {
	for {
		response, err := r.tenant.API.PollDeliveries(r.b.Context(),
			&pb.PollDeliveriesRequest{TenantId: r.tenant.ID, Id: endpoint})
		ack := &pb.AckDeliveriesRequest{TenantId: r.tenant.ID, Id: endpoint}
		for _, event := range response.GetEvents() {
			ack.Ids = append(ack.Ids, event.GetId())
		}
		if err == nil {
			_, err = r.tenant.API.AckDeliveries(r.b.Context(), ack)
		}
		if err != nil {
			r.b.Error(fmt.Errorf("poll: %w", err))
		}
		if err != nil || len(ack.GetIds()) == 0 {
			return count
		}
		count += len(ack.GetIds())
	}
}
