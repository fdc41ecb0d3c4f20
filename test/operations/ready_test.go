package operations

import (
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestReadinessFollowsWhatEachServiceNeeds(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t)
	awaitReady := func(want ...harness.Service) {
		t.Helper()
		harness.Eventually(t, func() error {
			for _, service := range harness.Services() {
				_, err := sys.Process(service).Ops("/healthz")
				require.NoError(t, err, "a restart would not bring the store back")
				if err := sys.Process(service).Ready(); (err == nil) != slices.Contains(want, service) {
					return fmt.Errorf("the readiness of %s is wrong: %w", service, err)
				}
			}
			return nil
		})
	}
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
	tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)

	sys.Redis.Kill(t)
	awaitReady(harness.Ingest, harness.Dispatcher, harness.Gateway)
	tenant.API.REST(t, "POST", tenant.Path+"/events?type=a", `{}`).Decode(t, &pb.PublishResponse{})
	receiver.Await(2)
	harness.Await(t, func() bool { return sys.Metric(t, "ringback_audit_lag_messages") >= 2 }, "the lag does not show")
	sys.Redis.Start(t)
	awaitReady(harness.Services()...)
	tenant.AwaitCount(harness.Delivered, 2) // Redis came back empty.

	sys.Brokers[0].Kill(t)
	awaitReady()
	sys.Brokers[0].Start(t)
	awaitReady(harness.Services()...)
	tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
}
