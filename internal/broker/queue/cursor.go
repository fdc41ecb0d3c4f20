package queue

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// cursorCopyInterval is how far the copy of the cursor in STATE may be behind.
const cursorCopyInterval = time.Second

// readCursor returns the place in EVENTS from which the sequencer must continue, and the revision of the stored cursor,
// which is its sequence in LANES.
func (q *Queues) readCursor(ctx context.Context) (*storedpb.Cursor, uint64, error) {
	stored, err := q.storedCursor(ctx)
	if err != nil {
		return nil, 0, err
	}
	cursor, savedAt := &storedpb.Cursor{}, stored.Time
	if err := proto.Unmarshal(stored.Data, cursor); err != nil {
		cursor.Reset()
		if err := q.broker.Lanes.SetAside(ctx, stored.Sequence, stored.Data, err); err != nil {
			return nil, 0, err
		}
	}
	entry, err := kv.NewState(q.broker).Get(ctx, broker.CursorCopyKey)
	if err != nil {
		return nil, 0, fmt.Errorf("read its copy: %w", err)
	}
	copied := &storedpb.Cursor{}
	if proto.Unmarshal(entry.Value, copied) == nil && supersedes(copied, cursor) {
		cursor, savedAt = copied, entry.Time
	}
	cursor, err = q.locate(ctx, cursor, savedAt)
	return cursor, stored.Sequence, err
}

// storedCursor returns the cursor's message in LANES, which is empty if there is none.
func (q *Queues) storedCursor(ctx context.Context) (*jetstream.RawStreamMsg, error) {
	msg, err := q.broker.Lanes.GetLastMsgForSubject(ctx, broker.CursorSubject)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return &jetstream.RawStreamMsg{}, nil
	}
	return msg, err
}

// supersedes reports whether the copy is ahead of the cursor, which means that LANES has been lost or restored. A
// cursor that a format 1 dispatcher wrote has no time.
func supersedes(copied, cursor *storedpb.Cursor) bool {
	return cursor.GetSeq() == 0 ||
		cursor.GetTime() != 0 && copied.GetTime() > cursor.GetTime() && copied.GetSeq() > cursor.GetSeq()
}

// locate returns cursor if it still fits EVENTS. If that stream has been recreated or restored, it returns a cursor at
// the first entry that was stored after the last one that was copied. savedAt is when the cursor was stored.
func (q *Queues) locate(ctx context.Context, cursor *storedpb.Cursor, savedAt time.Time) (*storedpb.Cursor, error) {
	if cursor.GetSeq() == 0 {
		return cursor, nil
	}
	lastSeq, lastTime := cursor.GetSeq(), savedAt
	if cursor.GetCopied() == 0 {
		lastSeq--
	}
	differs := false
	if cursor.GetTime() != 0 {
		lastTime = time.Unix(0, cursor.GetTime())
		msg, err := q.broker.Events.Get(ctx, lastSeq)
		if err != nil && !errors.Is(err, broker.ErrNotFound) {
			return nil, fmt.Errorf("read the last entry that was copied: %w", err)
		}
		if err == nil && msg.Time.Equal(lastTime) {
			return cursor, nil
		}
		differs = err == nil
	}
	next, err := q.broker.Events.SeqAfter(ctx, lastTime)
	if err != nil {
		return nil, fmt.Errorf("find the first new entry: %w", err)
	}
	if !differs && next > lastSeq {
		return cursor, nil // The entry has merely expired or been erased.
	}
	return &storedpb.Cursor{Seq: next}, nil
}

// keepCursorCopy updates the copy of the cursor whenever moved has been set or STATE may have been replaced, until ctx
// ends, and once more then.
func (q *Queues) keepCursorCopy(ctx context.Context, moved *atomic.Bool) {
	moved.Store(true)
	for seen, running := q.broker.State.Interruptions(), true; running; {
		running = broker.Sleep(ctx, cursorCopyInterval)
		interruptions := q.broker.State.Interruptions()
		outdated := moved.Swap(false)
		if !outdated && interruptions == seen {
			continue
		}
		seen = interruptions
		if err := q.copyCursor(context.WithoutCancel(ctx)); err != nil {
			q.broker.Logger().Debug("cannot copy the cursor of the ordered lanes", "error", err)
			moved.Store(true)
		}
	}
}

// copyCursor writes the copy by compare-and-set, so that a slower dispatcher cannot replace it with an older one.
func (q *Queues) copyCursor(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, broker.RequestTimeout)
	defer cancel()
	state := kv.NewState(q.broker)
	entry, err := state.Get(ctx, broker.CursorCopyKey)
	if err != nil {
		return err
	}
	stored, err := q.storedCursor(ctx)
	if err != nil || bytes.Equal(stored.Data, entry.Value) {
		return err
	}
	cursor, copied := &storedpb.Cursor{}, &storedpb.Cursor{}
	_ = proto.Unmarshal(entry.Value, copied) // A damaged copy is replaced.
	if err := proto.Unmarshal(stored.Data, cursor); err != nil || supersedes(copied, cursor) {
		return err
	}
	_, err = state.Put(ctx, broker.CursorCopyKey, stored.Data, entry.Revision)
	return err
}
