package resilience

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// withOwnBroker runs the test twice, in parallel, with a broker that it can stop while the services run: on `up` with
// --nats-url, and on separate services with two dispatchers.
func withOwnBroker(t *testing.T, test func(t *testing.T, sys *harness.System, broker *harness.Process)) {
	t.Run("up", func(t *testing.T) {
		t.Parallel()
		broker := harness.NewBroker(t, "")
		broker.Start(t)
		test(t, harness.Up(t, harness.Set("nats-url", broker.Addr)), broker)
	})
	t.Run("separate", func(t *testing.T) {
		t.Parallel()
		sys := harness.Separate(t, harness.Replicas(harness.Dispatcher, 2))
		test(t, sys, sys.Brokers[0])
	})
}

// backUpFolder copies a folder, and returns a function that replaces the folder with that copy.
func backUpFolder(t *testing.T, folder string) (restore func()) {
	t.Helper()
	backup := filepath.Join(t.TempDir(), "backup")
	require.NoError(t, os.CopyFS(backup, os.DirFS(folder)))
	return func() {
		require.NoError(t, os.RemoveAll(folder))
		require.NoError(t, os.CopyFS(folder, os.DirFS(backup)))
	}
}

// problemsWith returns the problems in the status that contain text.
func problemsWith(t *testing.T, sys *harness.System, text string) []string {
	t.Helper()
	var problems []string
	harness.Eventually(t, func() error {
		status, err := sys.Status(t)
		problems = status.GetProblems()
		return err
	})
	return slices.DeleteFunc(problems, func(problem string) bool { return !strings.Contains(problem, text) })
}

// requireLossReported requires that the status, the log and the metric report a loss with the text, and that the change
// log has exactly one entry for it, however many processes noticed it.
func requireLossReported(t *testing.T, sys *harness.System, text, action, resourceID string) {
	t.Helper()
	harness.Await(t, func() bool { return len(problemsWith(t, sys, text)) > 0 }, "the status does not say %q", text)
	harness.Await(t, func() bool { return strings.Contains(sys.Log(), action) }, "the log does not say %q", action)
	require.Positive(t, sys.Process(harness.Query).Metric(t, "ringback_data_losses"))
	harness.Eventually(t, func() error {
		log, err := sys.Admin.ListChanges(t.Context(), &pb.ListChangesRequest{TenantId: "-", PageSize: 200})
		entries := slices.DeleteFunc(log.GetChanges(), func(change *pb.Change) bool {
			return change.GetAction() != action || change.GetResourceId() != resourceID
		})
		if err == nil && len(entries) != 1 {
			return fmt.Errorf("the change log has %d entries for %s of %s", len(entries), action, resourceID)
		}
		return err
	})
}

// A resyncProbe is a tenant with a plain endpoint and an ordered one, which both receive every event.
type resyncProbe struct {
	*harness.Tenant
	plain, ordered *harness.Receiver
	sent           []string
}

func newResyncProbe(t *testing.T, sys *harness.System) *resyncProbe {
	p := &resyncProbe{Tenant: sys.Tenant(t), plain: harness.NewReceiver(t), ordered: harness.NewReceiver(t)}
	p.Endpoint(&pb.Endpoint{Id: "plain", Url: p.plain.URL, RawBody: true})
	p.Endpoint(&pb.Endpoint{Id: "ordered", Url: p.ordered.URL, RawBody: true, Policy: &pb.Policy{Ordered: new(true)}})
	return p
}

// deliver publishes n events. It requires that the history shows them as delivered, and that both endpoints have then
// received every event so far exactly once, and the ordered one in order.
func (p *resyncProbe) deliver(t *testing.T, sys *harness.System, n int) {
	t.Helper()
	for range n {
		body := fmt.Sprintf(`{"n":%d}`, len(p.sent))
		event := &pb.Event{Type: harness.EventType, Body: []byte(body), IdempotencyKey: fmt.Sprint(len(p.sent))}
		var response *pb.PublishResponse
		harness.Eventually(t, func() (err error) {
			response, err = p.API.Publish(t.Context(), &pb.PublishRequest{TenantId: p.ID, Event: event})
			return err
		})
		require.Len(t, response.GetDeliveryIds(), 2)
		p.sent = append(p.sent, body)
		for _, delivery := range response.GetDeliveryIds() {
			p.AwaitState(delivery, harness.Delivered)
		}
	}
	sys.AwaitIdle(t)
	bodies := func(receiver *harness.Receiver) (all []string) {
		for _, request := range receiver.Requests() {
			all = append(all, string(request.Body))
		}
		return all
	}
	require.Equal(t, p.sent, bodies(p.ordered))
	require.ElementsMatch(t, p.sent, bodies(p.plain))
}
