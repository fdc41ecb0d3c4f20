package resilience

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// smallDisk is a system whose broker keeps its data on a small disk.
type smallDisk struct {
	*harness.System
	*harness.Disk
	broker *harness.Process // `ringback up` or `ringback nats`.
}

// onSmallDisk runs the test on `up` and on separate services.
func onSmallDisk(t *testing.T, size int64, test func(*testing.T, smallDisk)) {
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		broker := sys.Process(harness.Ingest)
		if len(sys.Brokers) > 0 {
			broker = sys.Brokers[0]
		}
		disk := harness.NewDisk(t, broker, size)
		sys.Start(t)
		test(t, smallDisk{sys, disk, broker})
	}, harness.Unstarted(), harness.Replicas(harness.Dispatcher, 1), harness.Set("takeover-after", "3s"))
}

// fillUntilReported fills the disk, which makes the broker give up its reserve.
func (s smallDisk) fillUntilReported(t *testing.T) {
	hasReserve := func() bool {
		_, err := os.Stat(filepath.Join(s.Dir, "nats", "reserve"))
		return err == nil
	}
	harness.Await(t, hasReserve, "there is no reserve")
	harness.Await(t, func() bool {
		if hasReserve() {
			s.Fill()
		}
		return s.broker.Metric(t, "ringback_broker_disks_failing") == 1
	}, "the metric does not show the full disk")
}

// fillUntilAWriteFails keeps the disk full, including the room of the reserve, until a write of the broker fails.
func (s smallDisk) fillUntilAWriteFails(t *testing.T) {
	n := 0
	harness.Await(t, func() bool {
		s.Fill()
		n++
		// The errors are the purpose of this call.
		_, _ = s.Admin.PutEventType(t.Context(), &pb.PutEventTypeRequest{
			Name: "filler", EventType: &pb.EventType{Description: fmt.Sprint(n, strings.Repeat("x", 200))},
		})
		return strings.Contains(s.broker.Log(), "write error") && s.broker.Metric(t, "ringback_broker_disks_failing") == 1
	}, "no write fails")
	s.Fill() // The reserve may have been released since the last call.
}

// requireRoomFor requires a change to succeed on a full disk, thanks to the reserve. A background write can fail before
// the reserve is released, and the broker then restarts. The change is repeated only if it meets that restart.
func requireRoomFor(t *testing.T, change func() error) {
	t.Helper()
	err := change()
	interrupted := status.Code(err) == codes.Unavailable
	harness.Await(t, func() bool {
		if status.Code(err) == codes.Unavailable {
			err = change()
		}
		return status.Code(err) != codes.Unavailable
	}, "the broker stays unavailable")
	if !interrupted || status.Code(err) != codes.NotFound { // An interrupted deletion may have taken effect.
		require.NoError(t, err, "the reserve leaves room for changes")
	}
}

func awaitStatusProblem(t *testing.T, sys *harness.System, text string) {
	t.Helper()
	harness.Eventually(t, func() error {
		status, err := sys.Status(t)
		if err == nil && !strings.Contains(strings.Join(status.GetProblems(), "\n"), text) {
			return fmt.Errorf("no %q in %q", text, status.GetProblems())
		}
		return err
	})
}

func tryPublish(t *testing.T, tenant *harness.Tenant, size int) error {
	_, err := tenant.API.Publish(t.Context(), &pb.PublishRequest{TenantId: tenant.ID, Event: &pb.Event{
		Type: "unmatched", ContentType: "text/plain", Body: []byte(strings.Repeat("x", size)),
	}})
	return err
}

func TestAFullDiskIsReportedAndRecoveredFrom(t *testing.T) {
	t.Parallel()
	onSmallDisk(t, 48<<20, func(t *testing.T, sys smallDisk) {
		const retries, delay = 40, 5 * time.Second
		tenant := sys.Tenant(t)
		receiver := harness.NewReceiver(t, harness.PerDelivery(harness.Status(500), harness.Status(200)))
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, EventTypes: []string{"a"}, Policy: harness.Retries(delay)})
		unwanted, key := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, EventTypes: []string{"b"}}),
			tenant.Key(pb.Scope_SCOPE_READ)
		for _, id := range tenant.SendMany("a", retries) {
			tenant.AwaitAttempts(id, 1)
		}
		due := time.Now().Add(delay)

		sys.fillUntilReported(t)
		ctx := t.Context()
		requireRoomFor(t, func() error {
			_, err := sys.Admin.PauseEndpoint(ctx, &pb.PauseEndpointRequest{TenantId: tenant.ID, Id: unwanted.GetId()})
			return err
		})
		requireRoomFor(t, func() error {
			_, err := sys.Admin.DeleteEndpoint(ctx, &pb.DeleteEndpointRequest{TenantId: tenant.ID, Id: unwanted.GetId()})
			return err
		})
		requireRoomFor(t, func() error {
			_, err := sys.Admin.DeleteKey(ctx, &pb.DeleteKeyRequest{TenantId: tenant.ID, Id: key.GetId()})
			return err
		})

		sys.fillUntilAWriteFails(t)
		harness.Await(t, func() bool {
			sys.Fill()
			return time.Since(due) > time.Second
		}, "the retries do not fall due")
		require.ErrorContains(t, sys.broker.Ready(), "disk of the broker is full")
		require.ErrorContains(t, sys.Process(harness.Dispatcher).Ready(), "disk of the broker is full")
		_, err := sys.broker.Ops("/healthz")
		require.NoError(t, err, "a restart would not help")
		awaitStatusProblem(t, sys.System, "The disk of the broker is full.")
		harness.RequireCode(t, tryPublish(t, tenant, 10), codes.ResourceExhausted, "storage is full")

		sys.Free()
		sys.broker.AwaitReady(t)
		tenant.AwaitCount(harness.Delivered, retries)
		harness.Eventually(t, func() error { return tryPublish(t, tenant, 1<<20) })
		require.Positive(t, sys.broker.Metric(t, "ringback_broker_restarts_total"))
		require.Zero(t, sys.broker.Metric(t, "ringback_broker_disks_failing"))
		harness.Eventually(t, func() error {
			status, err := sys.Status(t)
			if len(status.GetProblems()) > 0 {
				return fmt.Errorf("problems remain: %q", status.GetProblems())
			}
			return err
		})
	})
}

func TestAFullDiskDoesNotDelayStoppingAndLosesNothing(t *testing.T) {
	t.Parallel()
	onSmallDisk(t, 48<<20, func(t *testing.T, sys smallDisk) {
		const events = 10
		tenant, release := sys.Tenant(t), make(chan struct{})
		receiver := harness.NewReceiver(t, harness.Hold(release, harness.Status(200)))
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(time.Second, time.Second, time.Second)})
		tenant.SendMany("a", events)
		receiver.Await(1)
		sys.fillUntilAWriteFails(t)
		dispatcher := sys.Process(harness.Dispatcher)
		dispatcher.AwaitLog(t, "storage is exhausted")
		close(release)

		dispatcher.Stop(t)
		require.Contains(t, dispatcher.Log(), "the deliveries in progress are abandoned")
		if sys.broker.Running() {
			sys.broker.Stop(t)
		}
		sys.Fill()
		sys.broker.Launch(t)
		sys.broker.AwaitLog(t, "waiting for free space")
		sys.Free()
		sys.Start(t)
		tenant.AwaitCount(harness.Delivered, events)
	})
}

func TestLivenessFailsIfTheBrokerCannotRestart(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Unstarted())
	broker := sys.Brokers[0]
	config := harness.WriteFile(t, "nats.conf", "jetstream { sync_interval: always }")
	broker.Set("nats-config", config)
	disk := smallDisk{sys, harness.NewDisk(t, broker, 48<<20), broker}
	sys.Start(t)

	disk.fillUntilAWriteFails(t)
	require.NoError(t, os.WriteFile(config, []byte("jetstream {"), 0o600))
	disk.Free()
	harness.Await(t, func() bool {
		body, err := broker.Ops("/healthz")
		return err != nil && strings.Contains(body, "cannot be restarted")
	}, "/healthz does not fail")
}
