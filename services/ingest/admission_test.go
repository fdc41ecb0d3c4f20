package ingest

import (
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestPendingBodiesAreLimited(t *testing.T) {
	a := newAdmission(prometheus.NewRegistry())
	require.NoError(t, a.reserveMemory(63<<20))
	require.NoError(t, a.reserveMemory(1<<20))
	require.True(t, apierr.Is(a.reserveMemory(1), apierr.KindExhausted))
	a.releaseMemory(1)
	a.releaseMemory(1 << 20)
	require.NoError(t, a.reserveMemory(1<<20), "rejected and completed publishes both release their memory")
}

func TestQuotaIsPerTenantAndFollowsChanges(t *testing.T) {
	const slow = 0.0001 // One event, and no second one while the test runs.
	a := newAdmission(prometheus.NewRegistry())
	first := &registry.Tenant{UID: 1, Tenant: &pb.Tenant{PublishQuota: slow}}
	second := &registry.Tenant{UID: 2, Tenant: &pb.Tenant{PublishQuota: slow}}
	require.NoError(t, a.chargeQuota(first))
	require.True(t, apierr.Is(a.chargeQuota(first), apierr.KindExhausted))
	require.NoError(t, a.chargeQuota(second))

	for _, quota := range []float64{50, 0} {
		first.PublishQuota = quota
		for range 50 {
			require.NoError(t, a.chargeQuota(first), "quota %v", quota)
		}
	}
}
