package history

import (
	"context"
	"fmt"
	"slices"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

// ReplayedEvents returns those of the rows' events of which a replay has created any delivery for the tenant's shard.
func (h *History) ReplayedEvents(ctx context.Context, tenant id.UID, rows []Delivery) (map[id.ID]bool, error) {
	if len(rows) == 0 {
		return nil, nil
	}
	// Replays are rare, so one scan of the whole range usually shows that there are none.
	byEvent := func(a, b Delivery) int { return a.Event.Compare(b.Event) }
	found, err := h.shard(tenant).First(ctx, packed.Span{
		From:  replaysOf.id(slices.MinFunc(rows, byEvent).Event).span().From,
		Until: replaysOf.id(slices.MaxFunc(rows, byEvent).Event).span().Until,
	}, 1)
	if err != nil {
		return nil, fmt.Errorf("scan the index of replays: %w", err)
	}
	if len(found) == 0 {
		return nil, nil
	}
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
