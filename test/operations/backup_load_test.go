package operations

import (
	"bytes"
	"context"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestABackupUnderLoadRestoresEverything(t *testing.T) {
	t.Parallel()
	t.Run("up", func(t *testing.T) {
		t.Parallel()
		source := harness.Up(t)
		requireWork, file := backUpUnderLoad(t, source, "--data-dir", source.DataDir)
		target := harness.Up(t, restoreOptions(source)...)
		run(t, source, "restore", file, "--data-dir", target.DataDir)
		target.Start(t)
		requireWork(target)
	})
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		source := harness.Separate(t, harness.Brokers(3))
		requireWork, file := backUpUnderLoad(t, source,
			"--ingest-addr", source.Process(harness.Ingest).GRPCAddr, "--query-addr", source.Process(harness.Query).GRPCAddr)
		target := harness.Separate(t, append(restoreOptions(source), harness.Brokers(3))...)
		for _, broker := range target.Brokers {
			broker.Launch(t)
		}
		for _, broker := range target.Brokers {
			broker.AwaitReady(t)
		}
		run(t, source, "restore", file, "--nats-url", target.NATSURL(), "--nats-replicas", "3")
		for _, stream := range listStreams(t, harness.JetStream(t, target.NATSURL())) {
			require.Equal(t, 3, stream.Config.Replicas, stream.Config.Name)
		}
		target.Start(t)
		requireWork(target)
	})
}

// restoreOptions shorten the takeover time, which lets the reconciler act sooner and updates the restored consumers.
func restoreOptions(source *harness.System) []harness.Option {
	return []harness.Option{
		harness.Unstarted(), harness.Set("master-key", source.MasterKey), harness.Set("takeover-after", "4s"),
	}
}

// run runs a command with the keys of a system, and requires success.
func run(t *testing.T, keys *harness.System, args ...string) {
	t.Helper()
	command := harness.Command(t, args...)
	command.Set("admin-key", keys.AdminKey)
	command.Set("master-key", keys.MasterKey)
	command.Launch(t)
	require.Zero(t, command.Wait(t), command.Log())
}

// backUpUnderLoad takes a backup while events are being published, delivered, retried and held, and then kills the
// system. The returned function requires that a restored system finishes all that was accepted before the backup.
func backUpUnderLoad(t *testing.T, sys *harness.System, flags ...string) (func(*harness.System), string) {
	tenant := sys.Tenant(t)
	healthy, failing := harness.NewReceiver(t), harness.NewReceiver(t, harness.Status(500))
	retries := func() *pb.Policy { return harness.Retries(slices.Repeat([]time.Duration{2 * time.Second}, 100)...) }
	ordered, coalescing := retries(), retries()
	ordered.Ordered, coalescing.CoalesceWindow = new(true), durationpb.New(time.Second)
	bySubject := retries()
	bySubject.Ordered, bySubject.OrderBy = new(true), pb.OrderBy_ORDER_BY_SUBJECT.Enum()
	policies := map[string]*pb.Policy{
		"retried": retries(), "ordered": ordered, "subject": bySubject, "held": nil, "coalescing": coalescing,
	}
	for name, policy := range policies {
		tenant.Endpoint(&pb.Endpoint{Id: name, Url: failing.URL, EventTypes: []string{name}, Policy: policy, RawBody: true})
	}
	tenant.Endpoint(&pb.Endpoint{Url: healthy.URL, EventTypes: []string{"healthy"}})
	tenant.Pause("held")
	large := &pb.Event{Type: "held", Body: bytes.Repeat([]byte("x"), 1<<20), IdempotencyKey: "large"}
	largeID := tenant.Publish(large).GetDeliveryIds()[0]
	coalescedID := tenant.SendMany("coalescing", 3)[2]
	burst := tenant.SendMany("retried", 100) // So many retries at once are stored in batches.

	load := startLoad(t, tenant, "healthy", "retried", "ordered", "subject", "held")
	harness.Await(t, func() bool { return failing.Count() > len(burst) && load.least() >= 20 }, "there is no load")
	accepted, file := load.snapshot(), filepath.Join(t.TempDir(), "backup")
	run(t, sys, append([]string{"backup", file}, flags...)...)
	load.stop()
	sys.Kill(t)
	failing.Server.CloseClientConnections()
	failing.SetResponses(harness.Status(200))
	before := failing.Count()

	return func(restored *harness.System) {
		tenant.API = restored.Client(tenant.API.Credentials)
		require.True(t, tenant.Publish(large).GetDuplicate())
		tenant.Resume("held")
		pending := slices.Concat(accepted["retried"], accepted["ordered"], accepted["subject"], accepted["held"], burst,
			[]string{largeID, coalescedID})
		for _, id := range slices.Concat(pending, accepted["healthy"]) {
			tenant.AwaitState(id, harness.Delivered)
		}
		var arrived []string
		for _, request := range failing.Requests()[before:] {
			if !slices.Contains(arrived, request.ID()) {
				arrived = append(arrived, request.ID())
			}
			require.True(t, request.ID() != largeID || bytes.Equal(large.GetBody(), request.Body), "the large body differs")
		}
		require.Subset(t, arrived, pending)
		for _, name := range []string{"ordered", "subject"} {
			isOther := func(id string) bool { return !slices.Contains(accepted[name], id) }
			require.Equal(t, accepted[name], slices.DeleteFunc(slices.Clone(arrived), isOther), name)
		}
		requireDelivers(t, restored)
		require.Zero(t, restored.Metric(t, "ringback_data_losses"))
	}, file
}

// A load publishes events of several types, each from its own goroutine.
type load struct {
	stop func()

	mu       sync.Mutex
	accepted map[string][]string // The delivery ids, by event type.
}

func startLoad(t *testing.T, tenant *harness.Tenant, types ...string) *load {
	const maxEventsPerType = 400
	ctx, cancel := context.WithCancel(t.Context())
	var publishers sync.WaitGroup
	l := &load{accepted: map[string][]string{}, stop: func() { cancel(); publishers.Wait() }}
	t.Cleanup(l.stop)
	for _, eventType := range types {
		l.accepted[eventType] = nil
	}
	for _, eventType := range types {
		publishers.Go(func() {
			request := &pb.PublishRequest{TenantId: tenant.ID, Event: &pb.Event{Type: eventType, Body: []byte(`{}`)}}
			pace := time.Tick(5 * time.Millisecond)
			for i := 0; i < maxEventsPerType && ctx.Err() == nil; i++ {
				response, _ := tenant.API.Publish(ctx, request) // Nothing is promised for a publish that fails.
				l.mu.Lock()
				l.accepted[eventType] = append(l.accepted[eventType], response.GetDeliveryIds()...)
				l.mu.Unlock()
				<-pace
			}
		})
	}
	return l
}

func (l *load) snapshot() map[string][]string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.accepted)
}

// least returns the smallest number of accepted events of any type.
func (l *load) least() int {
	return len(slices.MinFunc(slices.Collect(maps.Values(l.snapshot())), func(a, b []string) int {
		return len(a) - len(b)
	}))
}
