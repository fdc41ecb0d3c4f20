package history

import (
	"context"
	"fmt"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

// ReplayedEvents returns those of the rows' events of which a replay has created any delivery for the tenant's shard.
func (h *History) ReplayedEvents(ctx context.Context, tenant id.UID, rows []Delivery) (map[id.ID]bool, error) {
	spans := make([]packed.Span, len(rows))
	for i, row := range rows {
		spans[i] = replaysOf.id(row.Event).span()
	}
	runs, err := h.shard(tenant).Scan(ctx, spans, false, 1)
	if err != nil {
		return nil, fmt.Errorf("scan the index of replays: %w", err)
	}
	replayed := map[id.ID]bool{}
	for i, run := range runs {
		if len(run.Entries) > 0 {
			replayed[rows[i].Event] = true
		}
	}
	return replayed, nil
}
