package audit

import (
	"cmp"
	"context"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/history"
)

const (
	maxBatch = 10_000
	// A batch stays open until no message has arrived for quietInterval, or at most for maxLinger. Under load, most
	// deliveries then land in the same batch as their first attempt, and are written only once.
	quietInterval = 20 * time.Millisecond
	maxLinger     = 200 * time.Millisecond
	// catchUpLinger replaces both while the broker has more messages waiting, because large batches catch up faster.
	catchUpLinger = time.Second
)

// A follower applies the streams to the history from a given position, until the first error.
type follower struct {
	*Audit
	writer           *history.Writer
	epoch            string
	batch            history.Batch
	events, attempts streamCursor
	// opened is when the batch got its first message, and checkedSize is its size at the last check for quiet.
	opened      time.Time
	checkedSize int
}

// A streamCursor records how far one stream has been read.
type streamCursor struct {
	history.Checkpoint
	more bool // The broker had more messages pending.
}

func (f *follower) run(ctx context.Context) error {
	var readers sync.WaitGroup
	defer readers.Wait()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)

	// Start at the last applied message, to verify that it is still the same message.
	from := f.writer.Position(f.epoch)
	f.events.Checkpoint, f.attempts.Checkpoint = from.Events, from.Attempts
	entries := readInBackground(ctx, stop, &readers, f.Log.ReadEntries(max(from.Events.Seq, 1)-1))
	records := readInBackground(ctx, stop, &readers, f.Log.ReadRecords(0, max(from.Attempts.Seq, 1)-1))

	maintenance := time.NewTimer(0)
	defer maintenance.Stop()
	var due <-chan time.Time
	for {
		var err error
		select {
		case msg := <-unless(f.events.aheadOf(f.attempts), entries):
			err = advance(&f.events, msg)
			if err == nil {
				f.batch.AddEntry(msg.Tenant, msg.Seq, msg.Value, f.Registry.IsDeleted)
			}
		case msg := <-unless(f.attempts.aheadOf(f.events), records):
			err = advance(&f.attempts, msg)
			if err == nil {
				f.batch.AddRecords(msg.Tenant, msg.Seq, msg.Value)
			}
		case <-due:
			due = nil
			if f.isDue() {
				err = f.flush(ctx)
			}
		case <-maintenance.C:
			var wait time.Duration
			wait, err = f.maintain(ctx)
			maintenance.Reset(wait)
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
		if err == nil && f.batch.Size() >= maxBatch {
			err = f.flush(ctx)
		}
		if err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
		if due == nil && f.unwritten() {
			due, f.checkedSize = time.After(quietInterval), f.batch.Size()
			if f.opened.IsZero() {
				f.opened = time.Now()
			}
		}
	}
}

// readInBackground reads and decodes messages in a separate goroutine, and sends them to the returned channel. If
// the reader fails, it calls fail.
func readInBackground[T proto.Message](
	ctx context.Context, fail context.CancelCauseFunc, group *sync.WaitGroup, reader *eventlog.Reader[T],
) <-chan eventlog.Message[T] {
	messages := make(chan eventlog.Message[T], 32)
	group.Go(func() {
		defer reader.Close()
		for {
			msg, err := reader.Next(ctx)
			if err != nil {
				fail(err)
				return
			}
			select {
			case messages <- msg:
			case <-ctx.Done():
			}
		}
	})
	return messages
}

// unless returns c, or nil if blocked is set, which disables its case in a select.
func unless[T any](blocked bool, c <-chan T) <-chan T {
	if blocked {
		return nil
	}
	return c
}

// aheadOf reports whether this stream should wait for the other. Keeping the two at about the same time while catching
// up avoids writing each row twice.
func (t streamCursor) aheadOf(other streamCursor) bool { return other.more && t.Time > other.Time }

// advance moves the cursor to msg. It returns errReplaced if a different message now has the cursor's sequence.
func advance[T proto.Message](t *streamCursor, msg eventlog.Message[T]) error {
	checkpoint := history.Checkpoint{Seq: msg.Seq, Time: msg.Time.UnixNano()}
	if checkpoint.Seq == t.Seq && t.Time != 0 && checkpoint != t.Checkpoint {
		return errReplaced
	}
	t.more = msg.Pending > 0
	if checkpoint.Seq > t.Seq {
		t.Checkpoint = checkpoint
	}
	return nil
}

// isDue reports whether the open batch should be written now.
func (f *follower) isDue() bool {
	if f.events.more || f.attempts.more {
		return time.Since(f.opened) >= catchUpLinger
	}
	return f.batch.Size() == f.checkedSize || time.Since(f.opened) >= maxLinger
}

func (f *follower) unwritten() bool {
	written := f.writer.Position(f.epoch)
	return f.events.Seq > written.Events.Seq || f.attempts.Seq > written.Attempts.Seq
}

func (f *follower) flush(ctx context.Context) error {
	if !f.unwritten() {
		return nil
	}
	batch := f.batch
	batch.Events, batch.Attempts = f.events.Checkpoint, f.attempts.Checkpoint
	f.batch, f.opened = history.Batch{}, time.Time{}
	return f.writer.Apply(ctx, &batch)
}
