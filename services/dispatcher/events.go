package dispatcher

import (
	"context"
	"runtime"
	"sync"
	"weak"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// eventReader reads events by their sequence. The deliveries of one event share one copy of it for as long as any of
// them is using it. Otherwise each retry of an event with 10,000 targets would read and hold that whole list.
type eventReader struct {
	log *eventlog.Log

	mu    sync.Mutex
	reads map[uint64]*eventRead // By sequence.
}

// eventRead is a read that is in progress, or the result of one whose event is still in use.
type eventRead struct {
	done   chan struct{}
	tenant id.UID
	event  weak.Pointer[storedpb.Event]
}

// read returns the event at seq and its tenant. The event is shared, and must not be modified.
func (r *eventReader) read(ctx context.Context, seq uint64, want id.ID) (*storedpb.Event, id.UID, error) {
	own := &eventRead{done: make(chan struct{})}
	for {
		r.mu.Lock()
		other := r.reads[seq]
		if other == nil {
			r.reads[seq] = own
		}
		r.mu.Unlock()
		if other == nil {
			return r.readAndShare(ctx, seq, want, own)
		}
		<-other.done
		if event := other.event.Value(); event != nil && id.FromBytes(event.GetId()) == want {
			return event, other.tenant, nil
		}
		r.forget(seq, other)
	}
}

func (r *eventReader) readAndShare(
	ctx context.Context, seq uint64, want id.ID, read *eventRead,
) (*storedpb.Event, id.UID, error) {
	shared := false
	defer func() {
		if !shared {
			r.forget(seq, read)
		}
		close(read.done)
	}()
	entry, err := r.log.Entry(ctx, seq)
	if err != nil {
		return nil, 0, err
	}
	event := entry.Value.GetEvent()
	if id.FromBytes(event.GetId()) != want {
		return nil, 0, broker.ErrNotFound // The stream was restored from a backup, and another event has this sequence.
	}
	shared = len(event.GetTargets()) > 1
	if shared {
		read.tenant, read.event = entry.Tenant, weak.Make(event)
		runtime.AddCleanup(event, func(seq uint64) { r.forget(seq, read) }, seq)
	}
	return event, entry.Tenant, nil
}

func (r *eventReader) forget(seq uint64, read *eventRead) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.reads[seq] == read {
		delete(r.reads, seq)
	}
}
