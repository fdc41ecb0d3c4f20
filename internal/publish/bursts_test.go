package publish

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

func TestBusyEndpointDoesNotMoveOtherEndpointsToBulk(t *testing.T) {
	var b bursts
	now, busy, calm := time.Now(), []*storedpb.Target{{Endpoint: 1}}, []*storedpb.Target{{Endpoint: 2}}
	live := 0
	for range 10_000 {
		if !b.add(7, busy, now) {
			live++
		}
	}
	require.Equal(t, int(burstCredit/endpointCost), live)
	require.False(t, b.add(7, calm, now))
	require.False(t, b.add(7, busy, now.Add(endpointCost)))
}

func TestConcurrentBurstsGetSeparateQueues(t *testing.T) {
	var b bursts
	now, queues := time.Now(), map[eventlog.Class]id.UID{}
	for i := range eventlog.BulkQueues {
		tenant := id.UID((i + 1) * eventlog.BulkQueues) // All of these start their search at the same queue.
		queues[b.queue(tenant, 1000*(10-i), now)] = tenant
	}
	require.Len(t, queues, eventlog.BulkQueues)
	for queue, tenant := range queues {
		require.Equal(t, queue, b.queue(tenant, 1, now))
	}
	require.EqualValues(t, eventlog.BulkQueues*eventlog.BulkQueues, queues[b.queue(1001, 1, now)],
		"one more joins the shortest")
}
