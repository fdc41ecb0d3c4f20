package ingest

import (
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
)

const (
	// responseBudget is how many bytes of responses one tenant's own credentials may save in an idempotency window.
	responseBudget = 8 << 20
	// responseOverhead estimates what the broker stores for a response besides its bytes.
	responseOverhead = 256
)

// responseBudgets limits the responses that each tenant's keys and tokens save. Storage quotas do not count those, so
// one tenant could otherwise fill the storage of all. The zero value is ready to use, and is safe for concurrent use.
type responseBudgets struct {
	mu       sync.Mutex
	limiters map[id.UID]*rate.Limiter
}

// checkRoom returns an error unless the tenant could save a response of any size. A nil tenant has no limit.
func (b *responseBudgets) checkRoom(tenant *registry.Tenant, window time.Duration) error {
	if tenant == nil || b.limiter(tenant.UID, window).Tokens() >= maxSavedResponse+responseOverhead {
		return nil
	}
	return errResponseBudget()
}

// charge counts a response against the tenant's budget, or returns an error if it does not fit.
func (b *responseBudgets) charge(tenant *registry.Tenant, window time.Duration, size int) error {
	if tenant == nil || b.limiter(tenant.UID, window).AllowN(time.Now(), size+responseOverhead) {
		return nil
	}
	return errResponseBudget()
}

func (b *responseBudgets) limiter(tenant id.UID, window time.Duration) *rate.Limiter {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.limiters == nil {
		b.limiters = map[id.UID]*rate.Limiter{}
	}
	if b.limiters[tenant] == nil {
		b.limiters[tenant] = rate.NewLimiter(rate.Limit(responseBudget/window.Seconds()), responseBudget)
	}
	return b.limiters[tenant]
}

func errResponseBudget() error {
	return apierr.Exhausted("the tenant has reached its limit of 8 MiB of responses that are saved for idempotency " +
		"keys: try again later, or use an installation-wide key")
}
