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

// cancellations is the set of cancelled ids. Dispatchers check it because a queued delivery cannot be changed while it
// waits in the broker.
//
// For a delivery, a cancellation means that no more attempts are to be made: it was cancelled, or a manual retry
// succeeded. For an event or an upload, it means that the payload was erased. The set stays small, because each entry
// takes an API call and expires with its event.
type cancellations struct {
	set      map[id.ID]int64 // When each id was cancelled, in Unix nanoseconds.
	erasures bool            // Some id in the set is, or was, that of an event or an upload.
	pruneAt  int             // The size at which expired entries are next removed.
}

const noPrefix id.Prefix = ""

func (r *Registry) applyCancellation(name string, value []byte) {
	target, ok := noPrefix.Parse(name)
	if !ok {
		return
	}
	createdAt, _ := binary.Varint(value)
	r.cancellations.set[target] = max(createdAt, target.Time().UnixNano())
	r.cancellations.erasures = r.cancellations.erasures || target == target.WithIndex(0)
	if len(r.cancellations.set) > r.cancellations.pruneAt {
		oldest := time.Now().Add(-r.cancellationTTL())
		maps.DeleteFunc(r.cancellations.set, func(target id.ID, _ int64) bool { return target.Time().Before(oldest) })
		r.cancellations.pruneAt = 2 * len(r.cancellations.set)
	}
}

// cancellationTTL is how long a cancellation is kept after its id's time. It exceeds the retention because an event can
// be published some time after the upload that it refers to.
func (r *Registry) cancellationTTL() time.Duration {
	return r.config.Broker.Retention() + broker.UploadTTL
}

// Cancel records a cancellation for a delivery, an event or an upload. Repeating it does not change the recorded time.
func (r *Registry) Cancel(ctx context.Context, target id.ID) error {
	if r.IsCancelled(target) {
		return nil
	}
	ttl := time.Until(target.Time().Add(r.cancellationTTL()))
	createdAt := binary.AppendVarint(nil, r.config.Broker.Now().UnixNano())
	return r.awaitWrite(ctx)(r.table.PutWithTTL(ctx, rowKey(cancellationRow, noPrefix.Format(target)), createdAt, ttl))
}

// IsCancelled reports whether a cancellation is recorded for the id.
func (r *Registry) IsCancelled(target id.ID) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	_, found := r.cancellations.set[target]
	return found
}

// HasErasures reports whether any payload may have been erased. If not, there is no need to read events for ErasedAt.
func (r *Registry) HasErasures() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.cancellations.erasures
}

// ErasedAt returns the time in Unix nanoseconds at which an event's payload was erased, or 0 if it was not. An upload
// that several events share is erased for all of them.
func (r *Registry) ErasedAt(event *storedpb.Event) int64 {
	r.mu.RLock()
	defer r.mu.RUnlock()
	at := cmp.Or(event.GetErasedAt(), r.cancellations.set[id.FromBytes(event.GetId())])
	if at == 0 && event.GetUploaded() {
		upload, _ := id.Payload.Parse(event.GetObject())
		return r.cancellations.set[upload]
	}
	return at
}
