package resilience

import (
	"testing"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const registrySubjects = "$KV.RINGBACK_REGISTRY."

func TestDeliveriesWaitForAnUnreadableEndpoint(t *testing.T) {
	t.Parallel()
	withOwnBroker(t, func(t *testing.T, sys *harness.System, broker *harness.Process) {
		const waiting = "Deliveries wait for an endpoint whose record cannot be read"
		js := harness.JetStream(t, broker.Addr)
		registry, err := js.Stream(t.Context(), "KV_RINGBACK_REGISTRY")
		require.NoError(t, err)
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
		tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL, EventTypes: []string{"healthy"}})
		create := func(id string) *jetstream.RawStreamMsg {
			tenant.Endpoint(&pb.Endpoint{Id: id, Url: receiver.URL, EventTypes: []string{id}})
			row, err := registry.GetLastMsgForSubject(t.Context(), registrySubjects+"endpoint.*.*")
			require.NoError(t, err)
			return row
		}
		write := func(row *jetstream.RawStreamMsg, data []byte) {
			_, err := js.Publish(t.Context(), row.Subject, data)
			require.NoError(t, err)
		}
		repaired, damaged := create("repaired"), create("damaged")
		write(repaired, repaired.Data[1:])
		write(damaged, []byte("not a record"))
		harness.Await(t, func() bool { return len(problemsWith(t, sys, waiting)) == 2 }, "the status does not say why")
		require.Len(t, problemsWith(t, sys, tenant.ID+"/damaged (decode endpoint"), 1)
		require.Contains(t, sys.Log(), "an endpoint's record cannot be read")

		// The events wait in the broker, so that dispatchers that have never seen the good records decide on them.
		if dispatcher := sys.Process(harness.Dispatcher); dispatcher != sys.Process(harness.Ingest) {
			for _, p := range sys.Processes(harness.Dispatcher) {
				p.Stop(t)
			}
		}
		held := append(tenant.SendMany("repaired", 1), tenant.SendMany("damaged", 1)...)
		sys.Restart(t)
		harness.Await(t, func() bool {
			status, err := sys.Status(t)
			return err == nil && status.GetInLanes() == 2 && status.GetReady() == 0
		}, "the deliveries do not wait in their lanes")
		tenant.AwaitState(tenant.SendMany("healthy", 1)[0], harness.Delivered)
		require.Len(t, problemsWith(t, sys, waiting), 2)
		require.Zero(t, receiver.Count())

		write(repaired, repaired.Data)
		tenant.AwaitState(held[0], harness.Delivered)
		create("damaged")
		tenant.AwaitState(held[1], harness.Delivered)
		require.Empty(t, problemsWith(t, sys, waiting))
		require.Equal(t, 2, receiver.Count())
	})
}
