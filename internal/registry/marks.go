package registry

import (
	"context"
	"maps"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/stored"
)

// A mark tells the dispatchers of something that happened to a delivery while its ticket was waiting. On a delivery's
// id it says that the retry plan is over: the delivery was cancelled, or a manual retry succeeded. On an event's or an
// upload's id it says that the payload was erased. Marks are few, since each takes a call, and last as long as the event.
type marks struct {
	set      map[id.ID]struct{}
	sweepsAt int // The size at which old ones are next dropped.
}

const markPrefix id.Prefix = ""

func (r *Registry) takeMark(name string) {
	marked, ok := markPrefix.Parse(name)
	if !ok {
		return
	}
	if r.marks.set[marked] = struct{}{}; len(r.marks.set) > r.marks.sweepsAt {
		oldest := time.Now().Add(-r.markLife())
		maps.DeleteFunc(r.marks.set, func(marked id.ID, _ struct{}) bool { return marked.Time().Before(oldest) })
		r.marks.sweepsAt = 2 * len(r.marks.set)
	}
}

// markLife allows for an event that is younger than its upload.
func (r *Registry) markLife() time.Duration { return r.config.Broker.Retention() + broker.UploadLife }

// Mark marks a delivery or an event.
func (r *Registry) Mark(ctx context.Context, marked id.ID) error {
	life := time.Until(marked.Time().Add(r.markLife()))
	return r.written(ctx)(r.table.PutFor(ctx, rowKey(markRow, markPrefix.Format(marked)), nil, life))
}

// Marked reports whether a delivery or an event has a mark.
func (r *Registry) Marked(marked id.ID) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	_, found := r.marks.set[marked]
	return found
}

// Erased reports whether an event's payload has been erased, with it or with another event that names the same upload.
func (r *Registry) Erased(event *stored.Event) bool {
	if event.GetUploaded() {
		if upload, _ := id.Payload.Parse(event.GetObject()); r.Marked(upload) {
			return true
		}
	}
	return r.Marked(id.FromBytes(event.GetId()))
}
