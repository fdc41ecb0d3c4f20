package operations

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// stopWithPendingWork creates finished and pending deliveries in a system, and stops it. The returned function requires
// that a restored system has all of them.
func stopWithPendingWork(t *testing.T, sys *harness.System) func(*harness.System) {
	tenant := sys.Tenant(t)
	done, held, failing := harness.NewReceiver(t), harness.NewReceiver(t), harness.NewReceiver(t, harness.Status(500))
	tenant.Endpoint(&pb.Endpoint{Url: done.URL, EventTypes: []string{"done"}})
	tenant.Endpoint(&pb.Endpoint{
		Url: failing.URL, EventTypes: []string{"failing"},
		Policy: harness.Retries(slices.Repeat([]time.Duration{2 * time.Second}, 100)...),
	})
	tenant.Pause(tenant.Endpoint(&pb.Endpoint{
		Id: "held", Url: held.URL, EventTypes: []string{"held"}, RawBody: true,
	}).GetId())

	first, large := &pb.Event{Type: "done", IdempotencyKey: "first"}, bytes.Repeat([]byte("x"), 1<<20)
	tenant.AwaitState(tenant.Publish(first).GetDeliveryIds()[0], harness.Delivered)
	tenant.Publish(&pb.Event{Type: "held", Body: large})
	tenant.AwaitAttempts(tenant.SendMany("failing", 1)[0], 1)
	sys.Stop(t)
	failing.SetResponses(harness.Status(200))

	return func(successor *harness.System) {
		tenant.API = successor.Client(tenant.API.Credentials)
		require.True(t, tenant.Publish(first).GetDuplicate())
		tenant.Resume("held")
		require.True(t, bytes.Equal(large, held.Await(1)[0].Body))
		tenant.AwaitCount(harness.Delivered, 3)
		successor.AwaitIdle(t)
		require.Equal(t, 1, done.Count(), "what was delivered is not sent again")
		requireDelivers(t, successor)
	}
}

func TestCopyOfTheDataFolderRestoresUp(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t, harness.Set("master-key", ""))
	requireWork := stopWithPendingWork(t, sys)

	restored := harness.Up(t, harness.Set("master-key", ""), harness.Unstarted())
	require.NoError(t, os.CopyFS(filepath.Join(restored.DataDir, "nats"), os.DirFS(filepath.Join(sys.DataDir, "nats"))))
	require.NoError(t, os.Rename(filepath.Join(sys.DataDir, "master.key"),
		filepath.Join(restored.DataDir, "master.key")))
	restored.Start(t)
	requireWork(restored)
}

// Backup and restore work as for any cluster. Only the source is `ringback up`.
func TestSnapshotsMoveUpToACluster(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t)
	requireWork := stopWithPendingWork(t, sys)
	source := harness.NewBroker(t, "")
	source.Set("data-dir", sys.DataDir)
	source.Start(t)
	from := harness.JetStream(t, source.Addr)

	cluster := harness.Separate(t, harness.Brokers(3), harness.Set("master-key", sys.MasterKey), harness.Unstarted())
	for _, broker := range cluster.Brokers {
		broker.Launch(t)
	}
	for _, broker := range cluster.Brokers {
		broker.AwaitReady(t)
	}
	to := harness.JetStream(t, cluster.NATSURL())
	for _, stream := range listStreams(t, from) {
		takeSnapshot(t, from, stream.Config.Name).restore(t, to)
	}

	cluster.Start(t)
	requireWork(cluster)
	for _, stream := range listStreams(t, to) {
		require.Equal(t, 3, stream.Config.Replicas, stream.Config.Name)
	}
}

// A snapshot is a stream and its consumers, copied with the API that `nats stream backup` and `restore` use.
type snapshot struct {
	Config json.RawMessage `json:"config"`
	State  json.RawMessage `json:"state"`
	name   string
	chunks [][]byte
}

func takeSnapshot(t *testing.T, js jetstream.JetStream, name string) *snapshot {
	s := &snapshot{name: name}
	inbox, err := js.Conn().SubscribeSync(nats.NewInbox())
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(natsRequest(t, js, "$JS.API.STREAM.SNAPSHOT."+name,
		[]byte(`{"deliver_subject": "`+inbox.Subject+`"}`)), s))
	for {
		chunk, err := inbox.NextMsg(harness.WaitTimeout)
		require.NoError(t, err)
		if len(chunk.Data) == 0 {
			return s
		}
		s.chunks = append(s.chunks, chunk.Data)
		if chunk.Reply != "" {
			require.NoError(t, chunk.Respond(nil))
		}
	}
}

func (s *snapshot) restore(t *testing.T, js jetstream.JetStream) {
	request, err := json.Marshal(s)
	require.NoError(t, err)
	var opened struct {
		Subject string `json:"deliver_subject"`
	}
	require.NoError(t, json.Unmarshal(natsRequest(t, js, "$JS.API.STREAM.RESTORE."+s.name, request), &opened))
	for _, chunk := range append(s.chunks, nil) {
		natsRequest(t, js, opened.Subject, chunk)
	}
}

func natsRequest(t *testing.T, js jetstream.JetStream, subject string, data []byte) []byte {
	t.Helper()
	reply, err := js.Conn().Request(subject, data, harness.WaitTimeout)
	require.NoError(t, err, subject)
	require.NotContains(t, string(reply.Data), `"error"`, subject)
	return reply.Data
}
