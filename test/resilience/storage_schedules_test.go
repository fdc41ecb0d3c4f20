package resilience

import (
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// No write fails on the disk here, so the server does not restart, and never fires the schedule again by itself.
func TestRetriesThatFellDueAtTheAccountsLimitAreSent(t *testing.T) {
	t.Parallel()
	const delay = 4 * time.Second
	broker := harness.NewBroker(t, `jetstream { sync_interval: always }
		accounts { ringback { jetstream { max_file: 2MB }, users: [{user: ringback, password: password}] } }`)
	broker.Start(t)
	url := "ringback:password@" + broker.Addr
	sys, js := harness.Up(t, harness.Set("nats-url", url)), harness.JetStream(t, url)
	_, err := js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "FILLER"})
	require.NoError(t, err)
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500), harness.Status(200))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(delay)})
	id := tenant.Send(`{}`)
	harness.Await(t, func() bool {
		status, _ := sys.Status(t)
		return status.GetScheduled() > 0 || receiver.Count() > 1
	}, "no retry is scheduled")
	due := time.Now().Add(delay)

	for size := 512 << 10; size > 0; {
		if _, err := js.Publish(t.Context(), "FILLER", make([]byte, size)); err != nil {
			size /= 4
		}
	}
	sys.Process(harness.Dispatcher).AwaitLog(t, "storage is exhausted")
	harness.Await(t, func() bool { return time.Since(due) > time.Second }, "the retry does not fall due")
	require.NoError(t, js.DeleteStream(t.Context(), "FILLER"))
	tenant.AwaitState(id, harness.Delivered)
}
