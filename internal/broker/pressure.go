package broker

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

const (
	storageInterval = time.Second
	// failingWindow is how long after a write was rejected for lack of room the storage still counts as failing.
	failingWindow = 2 * time.Second
)

// pressure limits what a process writes while the storage is nearly full. WatchStorage keeps it up to date. The zero
// value limits nothing.
type pressure struct {
	measured      atomic.Bool
	exhausted     atomic.Bool
	excerptBudget atomic.Int64
	lastRejected  atomic.Int64 // When a write was last rejected for lack of room, in Unix nanoseconds.
}

// WatchStorage measures the storage until ctx ends. As the storage fills, this process first stops storing response
// excerpts, and finally stops writing records and queue entries, so that the registry can always be changed. After the
// storage has been exhausted, it restarts the schedules that could not fire.
func (b *Broker) WatchStorage(ctx context.Context) error {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	recovered := make(chan struct{}, 1)
	tasks.Go(func() { b.restartSchedulesAfter(ctx, recovered) })
	for wasFull := false; ctx.Err() == nil; Sleep(ctx, storageInterval) {
		storage, err := b.Storage(ctx)
		if err != nil {
			continue // The last measurement stays in use.
		}
		b.pressure.excerptBudget.Store(storage.excerptBudget())
		b.pressure.measured.Store(true)
		wasExhausted := b.pressure.exhausted.Swap(storage.Exhausted)
		if storage.Exhausted && !wasExhausted {
			b.config.Logger.Error("storage is exhausted: deliveries wait until their attempts can be recorded")
		}
		full := storage.Exhausted || b.StorageRejectsWrites()
		if wasFull && !full {
			select {
			case recovered <- struct{}{}:
			default:
			}
		}
		wasFull = full
	}
	return nil
}

// ReserveExcerpt reports whether there is room for a response excerpt of the given size, and counts it as stored.
func (b *Broker) ReserveExcerpt(size int) bool {
	return !b.pressure.measured.Load() || b.pressure.excerptBudget.Add(-int64(size)) >= 0
}

// StorageRejectsWrites reports whether writes currently fail because the storage is full or a disk has failed.
func (b *Broker) StorageRejectsWrites() bool {
	return b.CheckDisks() != nil || time.Since(time.Unix(0, b.pressure.lastRejected.Load())) < failingWindow
}

// checkRoom returns an error if a write to the stream would use the room that is kept for changes to the registry.
func (b *Broker) checkRoom(s *Stream) error {
	if !b.pressure.exhausted.Load() || s == b.Registry || s == b.Notes || s == b.State || s == b.Events {
		return nil // Events are limited where they are accepted, and a tombstone must always fit.
	}
	b.pressure.lastRejected.Store(time.Now().UnixNano())
	return apierr.Exhausted("storage is full: the remaining room is reserved for pausing, deleting and revoking")
}

// observeWrite takes note of a write that failed for lack of room. err is an error of the NATS client.
func (b *Broker) observeWrite(err error) {
	if apierr.Is(ClassifyError(err), apierr.KindExhausted) {
		b.pressure.lastRejected.Store(time.Now().UnixNano())
		b.reportFullDisk(err)
	}
}
