package history

import (
	"context"
	"crypto/rand"

	"github.com/ringback-dev/ringback/internal/history/packed"
)

// A Position is how far the streams have been folded.
type Position struct {
	Epoch            string // Tells these streams from any that had their names before.
	Events, Attempts Checkpoint
}

// A Checkpoint is a message of a stream. Its time tells it from one that took its sequence after the stream was restored.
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

// A head is a part's position, and the bytes that hold it. No two writes give the same bytes.
type head struct {
	Position
	raw string
}

func newHead(p Position) head {
	e := encoder{}.text(p.Epoch).int(int64(p.Events.Seq)).int(p.Events.Time).int(int64(p.Attempts.Seq)).int(p.Attempts.Time)
	return head{p, string(e.text(rand.Text()))}
}

// decodeHead takes a head that is missing or damaged for one of no epoch.
func decodeHead(raw string) head {
	d := decoder{data: []byte(raw)}
	p := Position{d.text(), Checkpoint{uint64(d.int()), d.int()}, Checkpoint{uint64(d.int()), d.int()}}
	if d.err != nil {
		return head{raw: raw}
	}
	return head{p, raw}
}

func (h *History) heads(ctx context.Context) ([]head, error) {
	return gather(h, AllTenants, func(part packed.Map) ([]head, error) {
		raw, err := h.store.Head(ctx, part.Part)
		return []head{decodeHead(raw)}, err
	})
}

// Position is how far every part has come in the streams of this epoch.
func (h *History) Position(ctx context.Context, epoch string) (Position, error) {
	heads, err := h.heads(ctx)
	if err != nil {
		return Position{}, err
	}
	return least(heads, epoch), nil
}

func least(heads []head, epoch string) Position {
	p := heads[0].Position
	for _, part := range heads {
		if part.Epoch != epoch {
			return Position{Epoch: epoch}
		}
		p.Events, p.Attempts = p.Events.earlier(part.Events), p.Attempts.earlier(part.Attempts)
	}
	return p
}

// Behind is how many sequences lie between p and the streams' last.
func (p Position) Behind(events, attempts uint64) uint64 {
	return events - min(events, p.Events.Seq) + attempts - min(attempts, p.Attempts.Seq)
}
