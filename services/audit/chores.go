package audit

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
)

// doChores does all that no message sets off, and says when to come again.
func (f *follower) doChores(ctx context.Context) (time.Duration, error) {
	if err := f.writer.Check(ctx); err != nil {
		return 0, err
	}
	if err := f.watchStreams(ctx); err != nil {
		return 0, err
	}
	pruning, err := f.writer.Prune(ctx)
	if err != nil {
		return 0, err
	}
	erasing, err := f.erase(ctx)
	if err != nil {
		return 0, err
	}
	if f.trouble != "" {
		f.trouble = ""
		f.Logger.Info("the history is being written again")
	}
	if pruning || erasing {
		return minLinger, nil
	}
	return tick, nil
}

// watchStreams notices streams that were replaced, and steps over sequences whose messages left before they were read.
func (f *follower) watchStreams(ctx context.Context) error {
	f.events.more, f.attempts.more = false, false // What was to come may have left too.
	extent, err := f.Log.Info(ctx)
	if err != nil {
		return err
	}
	if !within(history.Position{Epoch: f.epoch, Events: f.events.Checkpoint, Attempts: f.attempts.Checkpoint}, extent) {
		return errors.New("the streams are not as they were") // begin looks again before it throws anything away.
	}
	f.measure(f.writer.Position(f.epoch), extent)
	read := eventlog.Position{Events: f.events.Seq, Attempts: f.attempts.Seq}
	if read == extent.Last {
		return nil
	}
	beyond, err := f.Log.SkipRemoved(ctx, read)
	if err != nil {
		return err
	}
	if beyond.Events > read.Events {
		f.events.Checkpoint = history.Checkpoint{Seq: beyond.Events}
	}
	if beyond.Attempts > read.Attempts {
		f.attempts.Checkpoint = history.Checkpoint{Seq: beyond.Attempts}
	}
	return nil
}

func (f *follower) erase(ctx context.Context) (more bool, err error) {
	tenants, err := f.writer.Tenants(ctx)
	gone := slices.DeleteFunc(tenants, func(tenant id.UID) bool { return !f.Registry.IsDeleted(tenant) })
	if err != nil || len(gone) == 0 {
		return false, err
	}
	return f.writer.Erase(ctx, gone)
}
