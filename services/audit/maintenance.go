package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
)

// maintain runs the periodic tasks: it checks for outside changes, prunes old data and erases deleted tenants. It
// returns the delay until its next run.
func (f *follower) maintain(ctx context.Context) (time.Duration, error) {
	if err := f.writer.Check(ctx); err != nil {
		return 0, fmt.Errorf("check history position: %w", err)
	}
	if err := f.watchStreams(ctx); err != nil {
		return 0, err
	}
	pruning, err := f.writer.Prune(ctx)
	if err != nil {
		return 0, fmt.Errorf("prune history: %w", err)
	}
	erasing, err := f.erase(ctx)
	if err != nil {
		return 0, fmt.Errorf("erase deleted tenants: %w", err)
	}
	if f.lastError != "" {
		f.lastError = ""
		f.Logger.Info("the history is being written again")
	}
	if pruning || erasing {
		return quietInterval, nil
	}
	return checkInterval, nil
}

// watchStreams detects streams that were replaced, and skips sequences whose messages were removed before they were
// read.
func (f *follower) watchStreams(ctx context.Context) error {
	f.events.more, f.attempts.more = false, false // The messages that were pending may have been removed too.
	info, err := f.Log.Info(ctx)
	if err != nil {
		return fmt.Errorf("read stream positions: %w", err)
	}
	if !within(history.Position{Epoch: f.epoch, Events: f.events.Checkpoint, Attempts: f.attempts.Checkpoint}, info) {
		// begin checks again before it discards anything.
		return errors.New("the streams no longer match the history's position")
	}
	f.updateLag(f.writer.Position(f.epoch), info)
	read := eventlog.Position{Events: f.events.Seq, Attempts: f.attempts.Seq}
	if read == info.Last {
		return nil
	}
	beyond, err := f.Log.SkipRemoved(ctx, read)
	if err != nil {
		return fmt.Errorf("find removed messages: %w", err)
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
	deleted := slices.DeleteFunc(tenants, func(tenant id.UID) bool { return !f.Registry.IsDeleted(tenant) })
	if err != nil || len(deleted) == 0 {
		return false, err
	}
	return f.writer.Erase(ctx, deleted)
}
