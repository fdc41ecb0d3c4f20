package history

import (
	"context"
	"fmt"
	"math"

	"github.com/ringback-dev/ringback/internal/history/packed"
)

// Attempts returns up to limit attempts of d, oldest first, that started at or after from (Unix nanoseconds).
func (h *History) Attempts(ctx context.Context, d *Delivery, from int64, limit int) ([]Attempt, error) {
	return readAttempts(ctx, h.shard(d.Tenant), d, from, limit)
}

func allAttempts(ctx context.Context, shard packed.Map, d *Delivery) ([]Attempt, error) {
	return readAttempts(ctx, shard, d, 0, math.MaxInt)
}

func readAttempts(ctx context.Context, shard packed.Map, d *Delivery, from int64, limit int) ([]Attempt, error) {
	switch {
	case d.Attempts == 0, d.Attempts == 1 && d.Last.Time < from:
		return nil, nil
	case d.Attempts == 1:
		return []Attempt{d.Last}, nil
	}
	span := attempts.id(d.ID).span()
	span.From = attempts.id(d.ID).time(from).String()
	entries, err := shard.First(ctx, span, limit)
	if err != nil {
		return nil, fmt.Errorf("read attempts: %w", err)
	}
	found := make([]Attempt, len(entries))
	for i, entry := range entries {
		found[i], err = decodeAttempt(entry)
		if err != nil {
			return nil, fmt.Errorf("decode attempt: %w", err)
		}
	}
	return found, nil
}
