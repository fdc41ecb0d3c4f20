package audit

import (
	"context"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/history"
)

const (
	maxBatch = 10_000
	// A batch stays open for longer the larger the last one was. Under load most deliveries then meet their attempt in
	// one batch, and are written once.
	minLinger, maxLinger = 15 * time.Millisecond, 150 * time.Millisecond
	lingerPerItem        = time.Millisecond
)

// A follower folds the streams from one position on, until the first error.
type follower struct {
	*Audit
	writer           *history.Writer
	epoch            string
	batch            history.Batch
	events, attempts track
	linger           time.Duration
}

// A track is how far one stream has been read.
type track struct {
	history.Checkpoint
	more bool // The broker had more to send.
}

func (f *follower) run(ctx context.Context) error {
	var readers sync.WaitGroup
	defer readers.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()

	// Reading starts with the last message that was folded, to see that it is still the same one.
	from := f.writer.Position(f.epoch)
	f.events.Checkpoint, f.attempts.Checkpoint, f.linger = from.Events, from.Attempts, minLinger
	entries := pump(ctx, &readers, f.Log.ReadEntries(max(from.Events.Seq, 1)-1))
	records := pump(ctx, &readers, f.Log.ReadRecords(0, max(from.Attempts.Seq, 1)-1))

	chores := time.NewTimer(0)
	defer chores.Stop()
	var due <-chan time.Time
	for {
		var err error
		select {
		case msg := <-unless(f.events.aheadOf(f.attempts), entries):
			if err = advance(&f.events, msg); err == nil {
				f.batch.AddEntry(msg.Tenant, msg.Seq, msg.Value, f.Registry.IsDeleted)
			}
		case msg := <-unless(f.attempts.aheadOf(f.events), records):
			if err = advance(&f.attempts, msg); err == nil {
				f.batch.AddRecords(msg.Tenant, msg.Seq, msg.Value)
			}
		case <-due:
			due, err = nil, f.flush(ctx)
		case <-chores.C:
			var wait time.Duration
			wait, err = f.doChores(ctx)
			chores.Reset(wait)
		case <-ctx.Done():
			err = ctx.Err()
		}
		if err == nil && f.batch.Size() >= maxBatch {
			err = f.flush(ctx)
		}
		if err != nil {
			return err
		}
		if due == nil && f.unwritten() {
			due = time.After(f.linger)
		}
	}
}

// pump decodes a reader's messages in a goroutine of their own.
func pump[T proto.Message](ctx context.Context, group *sync.WaitGroup, reader *eventlog.Reader[T]) <-chan eventlog.Message[T] {
	messages := make(chan eventlog.Message[T], 32)
	group.Go(func() {
		defer reader.Close()
		for {
			msg, err := reader.Next(ctx)
			if err != nil {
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

func unless[T any](blocked bool, c <-chan T) <-chan T {
	if blocked {
		return nil
	}
	return c
}

// aheadOf keeps the two streams abreast in time while they are caught up with, which saves writing rows twice.
func (t track) aheadOf(other track) bool { return other.more && t.Time > other.Time }

func advance[T proto.Message](t *track, msg eventlog.Message[T]) error {
	mark := history.Checkpoint{Seq: msg.Seq, Time: msg.Time.UnixNano()}
	if mark.Seq == t.Seq && t.Time != 0 && mark != t.Checkpoint {
		return errReplaced
	}
	if t.more = msg.Pending > 0; mark.Seq > t.Seq {
		t.Checkpoint = mark
	}
	return nil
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
	f.batch, f.linger = history.Batch{}, min(max(time.Duration(batch.Size())*lingerPerItem, minLinger), maxLinger)
	return f.writer.Apply(ctx, &batch)
}
