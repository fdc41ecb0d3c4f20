package ingest

import (
	"math"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/usage"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
)

const (
	// fairShareFactor defines the fair share: a tenant may hold this many times the storage that is still free. A lone
	// tenant can therefore take nine tenths of the limit, and the share shrinks as the storage fills.
	fairShareFactor = 9
	// A tenant is small if it holds at most 1/smallTenantDivisor of the limit. Small tenants may publish even when the
	// limit is reached, until together they hold 1/smallTenantsDivisor of it. Without that, the attempt records of a
	// large tenant's accepted events could lock them out.
	smallTenantDivisor  = 100
	smallTenantsDivisor = 10
)

// storageLimiter decides whether there is room for a tenant's data. Between measurements it counts what it has
// admitted itself. It is safe for concurrent use.
type storageLimiter struct {
	mu      sync.Mutex
	storage broker.Storage // Free is reduced by what has been admitted since the measurement.
	totals  usage.Totals
	// smallFree is how many more bytes the small tenants may store beyond the limit.
	smallFree int64
	// admitted holds what has been admitted and may be missing from totals, oldest period first.
	admitted []admittedPeriod
}

// admittedPeriod holds the bytes that were admitted between two measurements.
type admittedPeriod struct {
	bytes map[id.UID]int64
	last  time.Time
}

// maxAdmittedPeriods bounds the list of periods while the totals are not being updated.
const maxAdmittedPeriods = 8

func newStorageLimiter() *storageLimiter {
	return &storageLimiter{
		storage:  broker.Storage{Free: math.MaxInt64 / (2 * fairShareFactor)},
		admitted: []admittedPeriod{{bytes: map[id.UID]int64{}}},
	}
}

// update replaces the measurements.
func (l *storageLimiter) update(storage broker.Storage, totals usage.Totals) {
	smallFree := storage.Limit / smallTenantsDivisor
	for _, bytes := range totals.Bytes {
		if bytes <= storage.Limit/smallTenantDivisor {
			smallFree -= bytes
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.storage, l.totals, l.smallFree = storage, totals, smallFree
	for len(l.admitted) > 0 && l.admitted[0].last.Before(totals.AsOf) {
		l.admitted = l.admitted[1:]
	}
	if len(l.admitted) < maxAdmittedPeriods {
		l.admitted = append(l.admitted, admittedPeriod{bytes: map[id.UID]int64{}})
	}
}

// reserve counts size bytes as stored by the tenant, or returns an error if they do not fit.
func (l *storageLimiter) reserve(tenant *registry.Tenant, bytes int) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	size := int64(bytes)
	held, free, quota := l.totals.Bytes[tenant.UID]+size, l.storage.Free-size, tenant.GetStorageQuota()
	for _, period := range l.admitted {
		held += period.bytes[tenant.UID]
	}
	switch {
	case quota > 0 && held > quota:
		return apierr.Exhausted("storage_quota: the tenant's storage is full at its limit of %s: "+
			"events are refused until old ones pass their retention, or the quota is raised", humanize.IBytes(uint64(quota)))
	case !l.storage.Exhausted && held <= l.storage.Limit/smallTenantDivisor && size <= l.smallFree:
		l.smallFree -= size
	case free < 0:
		return apierr.Exhausted(
			"storage is full: events are refused until old ones pass their retention, or --max-storage is raised")
	case quota == 0 && held > fairShareFactor*free:
		return apierr.Exhausted("storage is full for this tenant, which holds more than its fair share: " +
			"events are refused until old ones pass their retention, or --max-storage is raised")
	}
	l.storage.Free = free
	current := &l.admitted[len(l.admitted)-1]
	current.bytes[tenant.UID] += size
	current.last = time.Now()
	return nil
}

// checkRegistryRoom returns an error if the remaining room must be kept for pausing, deleting and revoking.
func (l *storageLimiter) checkRegistryRoom() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.storage.Exhausted {
		return apierr.Exhausted("storage is full: the remaining room is reserved for pausing, deleting and revoking")
	}
	return nil
}
