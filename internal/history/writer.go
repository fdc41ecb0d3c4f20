package history

import (
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ringback-dev/ringback/internal/history/packed"
)

// A Writer changes the history, for one goroutine. Each write is a compare-and-set on what the Writer last saw, so once
// another has written, or the store has lost data, it gets packed.ErrConflict. After any error, make a new one.
type Writer struct {
	history *History
	heads   []head
}

// Writer returns a writer of the store as it is now.
func (h *History) Writer(ctx context.Context) (*Writer, error) {
	heads, err := h.heads(ctx)
	return &Writer{h, heads}, err
}

// Position is where to go on from in the streams of this epoch.
func (w *Writer) Position(epoch string) Position { return least(w.heads, epoch) }

// Check returns packed.ErrConflict if the store is no longer as the Writer last saw it.
func (w *Writer) Check(ctx context.Context) error {
	heads, err := w.history.heads(ctx)
	if err == nil && !slices.Equal(heads, w.heads) {
		return packed.ErrConflict
	}
	return err
}

// Reset empties each part whose position is stale, for the streams of this epoch to be folded from their start.
func (w *Writer) Reset(ctx context.Context, epoch string, stale func(Position) bool) (emptied bool, err error) {
	if !slices.ContainsFunc(w.heads, func(h head) bool { return stale(h.Position) }) {
		return false, nil
	}
	return true, w.eachPart(func(part packed.Map) error {
		if !stale(w.heads[part.Part].Position) {
			return nil
		}
		next := newHead(Position{Epoch: epoch})
		err := part.Store.Write(ctx, part.Part, packed.Change{Was: w.heads[part.Part].raw, Head: next.raw, Clear: true})
		if err == nil {
			w.heads[part.Part] = next
		}
		return err
	})
}

// Fold takes in a batch. What the history already has changes nothing, and the order of batches does not matter.
func (w *Writer) Fold(ctx context.Context, batch *Batch) error {
	return w.eachPart(func(part packed.Map) error {
		c := newChange(part)
		if err := c.fold(ctx, batch.share(w.history, part)); err != nil {
			return err
		}
		p := w.heads[part.Part].Position
		p.Events, p.Attempts = p.Events.later(batch.Events), p.Attempts.later(batch.Attempts)
		return w.commit(ctx, c, p)
	})
}

func (w *Writer) commit(ctx context.Context, c *change, p Position) error {
	if err := c.settleTallies(ctx); err != nil {
		return err
	}
	next := newHead(p)
	err := c.tx.Commit(ctx, w.heads[c.tx.Part].raw, next.raw)
	if err == nil {
		w.heads[c.tx.Part] = next
	}
	return err
}

// eachPart writes the first part before the others, so that of two writers one wins them all.
func (w *Writer) eachPart(write func(packed.Map) error) error {
	if err := write(packed.Map{Store: w.history.store}); err != nil {
		return err
	}
	var group errgroup.Group
	for part := 1; part < len(w.heads); part++ {
		group.Go(func() error { return write(packed.Map{Store: w.history.store, Part: part}) })
	}
	return group.Wait()
}
