package history

import (
	"context"
	"crypto/rand"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

// A Position says how much of each stream has been applied to the history.
type Position struct {
	Epoch            string // Distinguishes these streams from earlier ones with the same names.
	Events, Attempts Checkpoint
}

// A Checkpoint identifies a message of a stream. The time distinguishes it from a different message that got the same
// sequence after the stream was restored from a backup.
type Checkpoint struct {
	Seq  uint64
	Time int64
}

func (m Checkpoint) earlier(other Checkpoint) Checkpoint {
	if other.Seq < m.Seq {
		return other
	}
	return m
}

func (m Checkpoint) later(other Checkpoint) Checkpoint {
	if other.Seq > m.Seq {
		return other
	}
	return m
}

// A head is a shard's position together with its stored encoding. The encoding includes random bytes, so every write
// produces a different head and the head can be used for compare-and-set.
type head struct {
	Position
	build build
	raw   string
}

func newHead(p Position, b build) head {
	e := encoder{}.text(p.Epoch).int(int64(p.Events.Seq)).int(p.Events.Time)
	e = e.int(int64(p.Attempts.Seq)).int(p.Attempts.Time)
	e = e.text(b.id).int(int64(b.events)).int(int64(b.attempts))
	return head{p, b, string(e.text(rand.Text()))}
}

// decodeHead decodes a stored head. A missing or damaged one yields an empty epoch, which causes a rebuild.
func decodeHead(raw string) head {
	d := decoder{data: []byte(raw)}
	p := Position{d.text(), Checkpoint{uint64(d.int()), d.int()}, Checkpoint{uint64(d.int()), d.int()}}
	b := build{d.text(), uint64(d.int()), uint64(d.int())}
	if d.err != nil {
		return head{raw: raw}
	}
	return head{p, b, raw}
}

func (h *History) heads(ctx context.Context, tenant id.UID) ([]head, error) {
	return readShards(h, tenant, func(shard packed.Map) ([]head, error) {
		raw, err := h.store.Head(ctx, shard.Shard)
		return []head{decodeHead(raw)}, err
	})
}

// Position returns the position that every shard has reached in the streams of the given epoch.
func (h *History) Position(ctx context.Context, epoch string) (Position, error) {
	return h.TenantPosition(ctx, AllTenants, epoch)
}

// TenantPosition is like Position, but considers only the tenant's shard.
func (h *History) TenantPosition(ctx context.Context, tenant id.UID, epoch string) (Position, error) {
	heads, err := h.heads(ctx, tenant)
	if err != nil {
		return Position{}, err
	}
	return minPosition(heads, epoch), nil
}

func minPosition(heads []head, epoch string) Position {
	p := heads[0].Position
	for _, shard := range heads {
		if shard.Epoch != epoch {
			return Position{Epoch: epoch}
		}
		p.Events, p.Attempts = p.Events.earlier(shard.Events), p.Attempts.earlier(shard.Attempts)
	}
	return p
}

// Behind returns the number of sequences between p and the given last sequences of the two streams.
func (p Position) Behind(events, attempts uint64) uint64 {
	return events - min(events, p.Events.Seq) + attempts - min(attempts, p.Attempts.Seq)
}
