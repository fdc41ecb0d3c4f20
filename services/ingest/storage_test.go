package ingest

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/usage"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func tenantWithQuota(uid id.UID, quota int64) *registry.Tenant {
	return &registry.Tenant{UID: uid, Tenant: &pb.Tenant{StorageQuota: quota}}
}

func TestStorageIsLimitedBetweenMeasurements(t *testing.T) {
	l, tenant := newStorageLimiter(), tenantWithQuota(2, 1000)
	l.update(broker.Storage{Free: 100}, usage.Totals{})
	require.NoError(t, l.reserve(tenant, 60))
	require.ErrorContains(t, l.reserve(tenant, 41), "storage is full")
	require.NoError(t, l.reserve(tenant, 40), "a rejected event reserves nothing")
	require.Error(t, l.reserve(tenant, 1))

	l.update(broker.Storage{Free: 5000}, usage.Totals{})
	require.ErrorContains(t, l.reserve(tenant, 901), "storage_quota", "the totals do not include the 100 bytes yet")
	l.update(broker.Storage{Free: 5000}, usage.Totals{Bytes: map[id.UID]int64{2: 100}, AsOf: time.Now().Add(time.Second)})
	require.NoError(t, l.reserve(tenant, 900), "they are not counted twice")
}

func TestTheLargestTenantsAreRejectedFirst(t *testing.T) {
	l, large, medium, small := newStorageLimiter(), tenantWithQuota(2, 0), tenantWithQuota(3, 0), tenantWithQuota(4, 0)
	totals := usage.Totals{Bytes: map[id.UID]int64{2: 8500, 3: 1000}}
	l.update(broker.Storage{Limit: 10_000, Free: 500}, totals)
	require.ErrorContains(t, l.reserve(large, 1), "fair share")
	require.NoError(t, l.reserve(medium, 100))

	l.update(broker.Storage{Limit: 10_000, Free: -3000}, totals)
	require.Error(t, l.reserve(medium, 1))
	require.NoError(t, l.reserve(small, 50))
	require.Error(t, l.reserve(small, 51))
	require.NoError(t, l.checkRegistryRoom())

	l.update(broker.Storage{Limit: 10_000, Exhausted: true}, totals)
	require.Error(t, l.reserve(small, 1))
	require.Error(t, l.checkRegistryRoom())
}
