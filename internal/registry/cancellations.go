package registry

import (
	"cmp"
	"context"
	"encoding/binary"
	"maps"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// A mark tells the dispatchers of something that happened to a delivery while its ticket was waiting. On a delivery's
// id it says that the retry plan is over: the delivery was cancelled, or a manual retry succeeded. On an event's or an
// upload's id it says that the payload was erased. Marks are few, since each takes a call, and last as long as the event.
type marks struct {
	set      map[id.ID]int64 // When each was made, in Unix nanoseconds.
	sweepsAt int             // The size at which old ones are next dropped.
}

const markPrefix id.Prefix = ""

func (r *Registry) takeMark(name string, value []byte) {
	marked, ok := markPrefix.Parse(name)
	if !ok {
		return
	}
	made, _ := binary.Varint(value)
	if r.marks.set[marked] = max(made, marked.Time().UnixNano()); len(r.marks.set) > r.marks.sweepsAt {
		oldest := time.Now().Add(-r.markLife())
		maps.DeleteFunc(r.marks.set, func(marked id.ID, _ int64) bool { return marked.Time().Before(oldest) })
		r.marks.sweepsAt = 2 * len(r.marks.set)
	}
}

// markLife allows for an event that is younger than its upload.
func (r *Registry) markLife() time.Duration { return r.config.Broker.Retention() + broker.UploadTTL }

// Cancel marks a delivery, an event or an upload. A mark that is there keeps its time.
func (r *Registry) Cancel(ctx context.Context, marked id.ID) error {
	if r.IsCancelled(marked) {
		return nil
	}
	life := time.Until(marked.Time().Add(r.markLife()))
	made := binary.AppendVarint(nil, time.Now().UnixNano())
	return r.written(ctx)(r.table.PutWithTTL(ctx, rowKey(markRow, markPrefix.Format(marked)), made, life))
}

// IsCancelled reports whether a delivery or an event has a mark.
func (r *Registry) IsCancelled(marked id.ID) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	_, found := r.marks.set[marked]
	return found
}

// ErasedAt is when an event's payload was erased, with it or with another event that names the same upload, or 0.
func (r *Registry) ErasedAt(event *storedpb.Event) int64 {
	r.mu.RLock()
	defer r.mu.RUnlock()
	at := cmp.Or(event.GetErasedAt(), r.marks.set[id.FromBytes(event.GetId())])
	if at == 0 && event.GetUploaded() {
		upload, _ := id.Payload.Parse(event.GetObject())
		return r.marks.set[upload]
	}
	return at
}
