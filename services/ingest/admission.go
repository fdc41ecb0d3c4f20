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
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
)

// maxUnansweredBytes bounds the bodies that wait for the disk. Their number is bounded before they are read.
const maxUnansweredBytes = 64 << 20

// An admission says whether there is room for an event: in memory, in its tenant's quota, and on disk.
type admission struct {
	unanswered atomic.Int64
	room       atomic.Int64 // As last measured, less what has been admitted since.

	mu     sync.Mutex
	quotas map[id.UID]*rate.Limiter

	accepted prometheus.Counter
	refused  *prometheus.CounterVec
	used     prometheus.Gauge
}

func newAdmission(metrics prometheus.Registerer) *admission {
	with := promauto.With(metrics)
	a := &admission{
		quotas:   map[id.UID]*rate.Limiter{},
		accepted: with.NewCounter(prometheus.CounterOpts{Name: "ringback_events_accepted_total", Help: "Events that were stored."}),
		refused: with.NewCounterVec(prometheus.CounterOpts{
			Name: "ringback_publishes_refused_total", Help: "Events that were refused, by status code.",
		}, []string{"code"}),
		used: with.NewGauge(prometheus.GaugeOpts{
			Name: "ringback_storage_used_ratio", Help: "How full the storage is. At 1, events are refused.",
		}),
	}
	a.room.Store(math.MaxInt64)
	for _, code := range []codes.Code{codes.InvalidArgument, codes.ResourceExhausted, codes.Unavailable, codes.Internal} {
		a.refused.WithLabelValues(code.String())
	}
	return a
}

func (a *admission) measured(storage broker.Storage) {
	a.room.Store(storage.Free)
	a.used.Set(storage.Ratio)
}

// enter counts bytes as waiting for the disk until leave is called, which must happen whatever it returns.
func (a *admission) enter(bytes int) error {
	if a.unanswered.Add(int64(bytes)) > maxUnansweredBytes {
		return apierr.Exhausted("overloaded: the limit of 64 MiB of unanswered publishes is reached; try again shortly")
	}
	return nil
}

func (a *admission) leave(bytes int) { a.unanswered.Add(-int64(bytes)) }

// store takes room on disk.
func (a *admission) store(bytes int) error {
	if a.room.Add(-int64(bytes)) < 0 {
		a.room.Add(int64(bytes))
		return apierr.Exhausted("storage is full: events are refused until old ones pass their retention, or --max-storage is raised")
	}
	return nil
}

// charge takes one event off a tenant's quota, of which a second's worth may come at once.
func (a *admission) charge(tenant *registry.Tenant) error {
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
		return apierr.Exhausted("publish_quota: the tenant is over its limit of %v events a second", quota)
	}
	return nil
}

func (a *admission) count(duplicate bool, err error) {
	if err != nil {
		a.refused.WithLabelValues(api.Status(err).Code().String()).Inc()
	} else if !duplicate {
		a.accepted.Inc()
	}
}
