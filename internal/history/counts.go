package history

import (
	"context"
	"fmt"
)

// Count returns the number of a tenant's deliveries that match the filter. It reads only the index, so it ignores
// f.Endpoint, and compares texts by their hashes.
func (h *History) Count(ctx context.Context, f Filter) (int64, error) {
	shard := h.shard(f.Tenant)
	lists, err := f.lists(ctx, shard)
	if err != nil {
		return 0, err
	}
	m := merge{shard: shard, lists: lists, prefilter: f.prefilter()}
	m.from, m.until = h.idRange(f.From, f.Until)
	return m.count(ctx)
}

// CountAttempts returns the number of attempts that match the filter. It reads only the index.
func (h *History) CountAttempts(ctx context.Context, f AttemptFilter) (int64, error) {
	return h.attemptMerge(f).count(ctx)
}

func (m *merge) count(ctx context.Context) (int64, error) {
	const blocksPerRead = 128
	var total int64
	for !m.done {
		entries, err := m.next(ctx, blocksPerRead)
		if err != nil {
			return 0, fmt.Errorf("count entries: %w", err)
		}
		total += int64(len(entries))
	}
	return total, nil
}
