package history

import (
	"context"
	"math"

	"github.com/ringback-dev/ringback/internal/history/packed"
)

// Attempts lists, oldest first, up to limit of d's attempts that began at from or later.
func (h *History) Attempts(ctx context.Context, d *Delivery, from int64, limit int) ([]Attempt, error) {
	return readAttempts(ctx, h.part(d.Tenant), d, from, limit)
}

func allAttempts(ctx context.Context, part packed.Map, d *Delivery) ([]Attempt, error) {
	return readAttempts(ctx, part, d, 0, math.MaxInt)
}

func readAttempts(ctx context.Context, part packed.Map, d *Delivery, from int64, limit int) ([]Attempt, error) {
	switch {
	case d.Attempts == 0:
		return nil, nil
	case d.Attempts == 1 && from == 0:
		return []Attempt{d.Last}, nil
	}
	span := attempts.id(d.ID).span()
	span.From = attempts.id(d.ID).time(from).String()
	entries, err := part.First(ctx, span, limit)
	if err != nil {
		return nil, err
	}
	found := make([]Attempt, len(entries))
	for i, entry := range entries {
		if found[i], err = decodeAttempt(entry); err != nil {
			return nil, err
		}
	}
	return found, nil
}
