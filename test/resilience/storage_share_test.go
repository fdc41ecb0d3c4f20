package resilience

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestOneTenantCannotLockTheOthersOut(t *testing.T) {
	t.Parallel()
	onSmallDisk(t, 48<<20, func(t *testing.T, sys smallDisk) {
		large, small := sys.Tenant(t), sys.Tenant(t)
		receiver := harness.NewReceiver(t, harness.Body(500, strings.Repeat("x", 4096)))
		endpoint := large.Endpoint(&pb.Endpoint{
			Url: receiver.URL, EventTypes: []string{harness.EventType}, Policy: harness.Retries(),
		})
		require.Len(t, large.AwaitAttempts(large.Send(`{}`), 1)[0].GetResponseBody(), 4096)

		for _, size := range []int{1 << 20, 100 << 10} {
			var err error
			for err == nil {
				err = tryPublish(t, large, size)
			}
			harness.RequireCode(t, err, codes.ResourceExhausted, "storage is full")
		}
		require.NoError(t, tryPublish(t, small, 100<<10))
		awaitStatusProblem(t, sys.System, "Storage is")
		harness.Eventually(t, func() error {
			status, err := sys.Status(t)
			if tenants := status.GetLargestTenants(); len(tenants) != 2 || tenants[0].GetTenantId() != large.ID {
				return fmt.Errorf("the largest tenants are %v", tenants)
			}
			return err
		})

		small.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries()})
		harness.Await(t, func() bool {
			attempt := small.AwaitAttempts(small.Send(`{}`), 1)[0]
			require.EqualValues(t, 500, attempt.GetStatusCode())
			return len(attempt.GetResponseBody()) == 0
		}, "response excerpts are still stored")
		receiver.SetResponses(harness.Body(500, "", "X-Trace", strings.Repeat("x", 1024)))
		harness.Await(t, func() bool {
			return len(small.AwaitAttempts(small.Send(`{}`), 1)[0].GetResponseHeaders()) == 0
		}, "the headers of a response without a body are still stored")

		large.Pause(endpoint.GetId())
		_, err := sys.Admin.DeleteTenant(t.Context(), &pb.DeleteTenantRequest{TenantId: large.ID})
		require.NoError(t, err)
		harness.Eventually(t, func() error { return tryPublish(t, small, 1<<20) })
		require.NotContains(t, sys.broker.Log(), "no space left")
	})
}

func TestStorageQuota(t *testing.T) {
	t.Parallel()
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		const size = 100 << 10
		tenant := sys.Tenant(t)
		awaitStored := func(want float64) {
			t.Helper()
			harness.Eventually(t, func() error {
				stats, err := tenant.API.GetTenantStats(t.Context(), &pb.GetTenantStatsRequest{TenantId: tenant.ID})
				if err == nil && math.Abs(float64(stats.GetStoredBytes())-want) > want/20 {
					return fmt.Errorf("stored_bytes is %d, not about %v", stats.GetStoredBytes(), want)
				}
				return err
			})
		}
		quota := func() int64 {
			stored, err := sys.Admin.GetTenant(t.Context(), &pb.GetTenantRequest{TenantId: tenant.ID})
			require.NoError(t, err)
			return stored.GetStorageQuota()
		}
		cli := func(args ...string) string {
			p := harness.Command(t, args...)
			p.Set("ingest-addr", sys.Process(harness.Ingest).GRPCAddr)
			p.Set("query-addr", sys.Process(harness.Query).GRPCAddr)
			p.Set("admin-key", sys.AdminKey)
			p.Launch(t)
			require.Zero(t, p.Wait(t), p.Log())
			return p.Log()
		}
		apply := func(fields string) {
			cli("apply", "-f", harness.WriteFile(t, "apply.yaml", "tenants: [{id: "+tenant.ID+fields+"}]"))
		}

		cli("tenants", "update", tenant.ID, "--storage-quota", "450KiB")
		inline := tenant.Publish(&pb.Event{Body: make([]byte, size)})
		object := tenant.Publish(&pb.Event{Body: make([]byte, 3*size)})
		harness.RequireCode(t, tryPublish(t, tenant, size), codes.ResourceExhausted, "storage_quota")
		require.NoError(t, tryPublish(t, sys.Tenant(t), size))
		awaitStored(4 * size)
		require.Regexp(t, tenant.ID+`: 40\d KiB of 450 KiB`, cli("status"))

		for _, event := range []*pb.PublishResponse{inline, object} {
			_, err := sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: tenant.ID, Id: event.GetId()})
			require.NoError(t, err)
		}
		harness.Eventually(t, func() error { return tryPublish(t, tenant, 4*size) })
		awaitStored(4 * size)

		_, err := sys.Admin.UpdateTenant(t.Context(), &pb.UpdateTenantRequest{
			TenantId: tenant.ID, Tenant: &pb.Tenant{Name: "a"}, UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"*"}},
		})
		require.NoError(t, err)
		apply(", name: b")
		require.EqualValues(t, 450<<10, quota(), "clients that do not know the field leave it alone")
		apply(", storage_quota: null")
		require.Zero(t, quota())
		apply(", storage_quota: 500KiB")

		if sys.Redis != nil {
			sys.Redis.Kill(t)
		}
		ingest := sys.Process(harness.Ingest)
		ingest.Restart(t)
		harness.Eventually(t, func() error { return tryPublish(t, tenant, 1) })
		harness.RequireCode(t, tryPublish(t, tenant, 2*size), codes.ResourceExhausted, "storage_quota")

		endpoint := tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
		apply(", storage_quota: 100KiB")
		_, err = tenant.API.ReplayDeliveries(t.Context(),
			&pb.ReplayDeliveriesRequest{TenantId: tenant.ID, Id: endpoint.GetId()})
		harness.RequireCode(t, err, codes.ResourceExhausted, "storage_quota")
	}, harness.Replicas(harness.Dispatcher, 1))
}
