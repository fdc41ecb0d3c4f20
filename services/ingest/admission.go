package ingest

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/usage"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
)

// maxPendingBytes limits the total size of the event bodies that are waiting to be stored. The gRPC server limits the
// number of calls separately, before it reads them.
const maxPendingBytes = 64 << 20

// admission decides whether an event may be accepted. It enforces three limits: the memory used by pending publishes,
// the tenant's publish quota, and the free storage. It is safe for concurrent use.
type admission struct {
	pendingBytes atomic.Int64
	storage      *storageLimiter
	responses    responseBudgets

	mu     sync.Mutex
	quotas map[id.UID]*rate.Limiter

	accepted prometheus.Counter
	rejected *prometheus.CounterVec
	used     prometheus.Gauge
}

func newAdmission(metrics prometheus.Registerer) *admission {
	with := promauto.With(metrics)
	a := &admission{
		storage: newStorageLimiter(),
		quotas:  map[id.UID]*rate.Limiter{},
		accepted: with.NewCounter(prometheus.CounterOpts{
			Name: "ringback_events_accepted_total", Help: "Events that were stored.",
		}),
		rejected: with.NewCounterVec(prometheus.CounterOpts{
			Name: "ringback_publishes_refused_total", Help: "Events that were refused, by status code.",
		}, []string{"code"}),
		used: with.NewGauge(prometheus.GaugeOpts{
			Name: "ringback_storage_used_ratio", Help: "How full the storage is. At 1, events are refused.",
		}),
	}
	for _, code := range []codes.Code{codes.InvalidArgument, codes.ResourceExhausted, codes.Unavailable, codes.Internal} {
		a.rejected.WithLabelValues(code.String())
	}
	return a
}

func (a *admission) setStorage(storage broker.Storage, totals usage.Totals) {
	a.storage.update(storage, totals)
	a.used.Set(storage.Ratio)
}

// reserveMemory counts bytes as pending, and returns an error if the total exceeds maxPendingBytes. The caller must
// call releaseMemory afterwards, even after an error.
func (a *admission) reserveMemory(bytes int) error {
	pending := a.pendingBytes.Add(int64(bytes))
	if pending > maxPendingBytes {
		return apierr.Exhausted("overloaded: the limit of 64 MiB of unanswered publishes is reached; try again shortly")
	}
	return nil
}

func (a *admission) releaseMemory(bytes int) { a.pendingBytes.Add(-int64(bytes)) }

// chargeQuota charges one event to the tenant's publish quota, which allows a burst of one second's worth.
func (a *admission) chargeQuota(tenant *registry.Tenant) error {
	quota := tenant.GetPublishQuota()
	if quota == 0 {
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	limiter := a.quotas[tenant.UID]
	if limiter == nil || limiter.Limit() != rate.Limit(quota) {
		limiter = rate.NewLimiter(rate.Limit(quota), int(math.Ceil(quota)))
		a.quotas[tenant.UID] = limiter
	}
	if !limiter.Allow() {
		return apierr.Exhausted("publish_quota: the tenant is over its limit of %v events a second: "+
			"slow down, or ask the operator to raise it", quota)
	}
	return nil
}

// count updates the metrics with the result of publishing one event.
func (a *admission) count(duplicate bool, err error) {
	if err != nil {
		a.rejected.WithLabelValues(api.Status(err).Code().String()).Inc()
	} else if !duplicate {
		a.accepted.Inc()
	}
}
