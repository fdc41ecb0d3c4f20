package history

import (
	"context"
	"time"

	"github.com/ringback-dev/ringback/internal/id"
)

// A build describes how a shard was last emptied.
type build struct {
	id string // A random value.
	// events and attempts are the last sequences of the streams at that time.
	events, attempts uint64
}

// Coverage says how much of the streams the history holds.
type Coverage struct {
	// Build changes whenever the history is lost or emptied.
	Build string
	// Rebuilt is false while the history lacks messages that the streams already had when it was lost or emptied.
	Rebuilt bool
	// Until is when the newest message in the history was stored.
	Until time.Time
}

// Coverage returns the coverage of the tenant's part of the history, or of all parts for AllTenants.
func (h *History) Coverage(ctx context.Context, tenant id.UID) (Coverage, error) {
	heads, err := h.heads(ctx, tenant)
	coverage := Coverage{Rebuilt: true}
	for i, shard := range heads {
		coverage.Build += shard.build.id
		if shard.Epoch == "" || shard.Behind(shard.build.events, shard.build.attempts) > 0 {
			coverage.Rebuilt = false
		}
		if until := time.Unix(0, max(shard.Events.Time, shard.Attempts.Time)); i == 0 || until.Before(coverage.Until) {
			coverage.Until = until
		}
	}
	return coverage, err
}
