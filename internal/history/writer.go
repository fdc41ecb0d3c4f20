package history

import (
	"cmp"
	"context"
	"crypto/rand"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ringback-dev/ringback/internal/history/packed"
)

// A Writer changes the history. It is not safe for concurrent use. Each write is a compare-and-set on the head that the
// Writer last saw, so it fails with packed.ErrConflict if another writer has written or the store has lost data. After
// any error, create a new Writer.
type Writer struct {
	history *History
	heads   []head
}

// Writer returns a Writer that starts from the store's current heads.
func (h *History) Writer(ctx context.Context) (*Writer, error) {
	heads, err := h.heads(ctx, AllTenants)
	return &Writer{h, heads}, err
}

// Position returns the position from which to resume reading the streams of the given epoch.
func (w *Writer) Position(epoch string) Position { return minPosition(w.heads, epoch) }

// Check returns packed.ErrConflict if the store has changed since the Writer last read or wrote it.
func (w *Writer) Check(ctx context.Context) error {
	heads, err := w.history.heads(ctx, AllTenants)
	if err == nil && !slices.Equal(heads, w.heads) {
		return packed.ErrConflict
	}
	return err
}

// Furthest returns the position of the shard that has applied the most, whatever its epoch. It returns false if the
// history is empty.
func (w *Writer) Furthest() (Position, bool) {
	applied := func(h head) uint64 { return h.Events.Seq + h.Attempts.Seq }
	furthest := slices.MaxFunc(w.heads, func(a, b head) int { return cmp.Compare(applied(a), applied(b)) })
	return furthest.Position, applied(furthest) > 0
}

// Reset empties each shard for whose position stale returns true, so that the streams are applied to it from the
// beginning. end is where the streams end now. It reports whether there was such a shard.
func (w *Writer) Reset(ctx context.Context, end Position, stale func(Position) bool) (emptied bool, err error) {
	if !slices.ContainsFunc(w.heads, func(h head) bool { return stale(h.Position) }) {
		return false, nil
	}
	return true, w.eachShard(func(shard packed.Map) error {
		if !stale(w.heads[shard.Shard].Position) {
			return nil
		}
		next := newHead(Position{Epoch: end.Epoch}, build{rand.Text(), end.Events.Seq, end.Attempts.Seq})
		err := shard.Store.Write(ctx, shard.Shard, packed.Change{
			OldHead: w.heads[shard.Shard].raw, Head: next.raw, Clear: true,
		})
		if err == nil {
			w.heads[shard.Shard] = next
		}
		return err
	})
}

// Apply stores a batch. Data that the history already has is ignored, and batches may be applied in any order.
func (w *Writer) Apply(ctx context.Context, batch *Batch) error {
	return w.eachShard(func(shard packed.Map) error {
		c := newChange(shard)
		if err := c.apply(ctx, batch.forShard(w.history, shard)); err != nil {
			return err
		}
		p := w.heads[shard.Shard].Position
		p.Events, p.Attempts = p.Events.later(batch.Events), p.Attempts.later(batch.Attempts)
		return w.commit(ctx, c, p)
	})
}

func (w *Writer) commit(ctx context.Context, c *change, p Position) error {
	if err := c.writeTotals(ctx); err != nil {
		return err
	}
	next := newHead(p, w.heads[c.tx.Shard].build)
	err := c.tx.Commit(ctx, w.heads[c.tx.Shard].raw, next.raw)
	if err == nil {
		w.heads[c.tx.Shard] = next
	}
	return err
}

// eachShard calls write for the first shard and then for the others concurrently. Of two competing writers, only the
// one that wins the first shard goes on to the rest.
func (w *Writer) eachShard(write func(packed.Map) error) error {
	if err := write(packed.Map{Store: w.history.store}); err != nil {
		return err
	}
	var group errgroup.Group
	for shard := 1; shard < len(w.heads); shard++ {
		group.Go(func() error { return write(packed.Map{Store: w.history.store, Shard: shard}) })
	}
	return group.Wait()
}
