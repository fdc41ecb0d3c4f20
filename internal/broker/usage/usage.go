// Package usage estimates how many bytes each tenant has stored: its events, payloads and attempt records.
//
// JetStream reports sizes only for whole streams. A Tracker therefore follows the streams, receiving only the subject
// and the size of each message, and keeps totals for each tenant in memory. It needs neither the history nor the
// tenants' keys, and also counts what older versions wrote. Package app runs one in each ingest and query process.
package usage

import (
	"context"
	"errors"
	"maps"
	"sync/atomic"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
)

const (
	updateInterval    = time.Second
	inactiveThreshold = 30 * time.Second
	// recountPause is how many times as long as the last count of all payloads took must pass before the next one.
	recountPause = 20
)

// Totals is the result of one update. It is never changed afterwards.
type Totals struct {
	// Bytes holds the stored bytes of each tenant that has any. Broadcasts are counted under id.System.
	Bytes map[id.UID]int64
	// AsOf is a time before which everything that was stored is included. It is zero before the first update.
	AsOf time.Time
}

// Tracker follows the streams. Totals is safe for concurrent use.
type Tracker struct {
	broker                     *broker.Broker
	isDeleted                  func(id.UID) bool
	events, attempts, payloads follower
	totals                     atomic.Pointer[Totals]

	removedPayloads uint64 // How many messages the object store had lost when the payloads were last counted anew.
	nextRecount     time.Time
}

// New returns a Tracker, which counts nothing until Run is called. isDeleted reports whether a tenant has been deleted.
func New(b *broker.Broker, isDeleted func(id.UID) bool) *Tracker {
	t := &Tracker{
		broker: b, isDeleted: isDeleted,
		events:   follower{stream: b.Events, filter: broker.EventsPrefix + ">", tenantToken: 3},
		attempts: follower{stream: b.Attempts, filter: broker.AttemptsPrefix + ">", tenantToken: 2},
		payloads: follower{stream: b.Payloads, filter: broker.ObjectMetaSubjects},
	}
	t.totals.Store(&Totals{})
	return t
}

// Totals returns the stored bytes of all tenants. They are about a second old.
func (t *Tracker) Totals() Totals { return *t.totals.Load() }

// AwaitFirstUpdate waits until the totals have been counted once, or for a few seconds at most. Without a snapshot, a
// large store takes longer than that, and a process must not stay unavailable for it.
func (t *Tracker) AwaitFirstUpdate(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, broker.RequestTimeout)
	defer cancel()
	for t.Totals().AsOf.IsZero() && ctx.Err() == nil {
		broker.Sleep(ctx, 5*time.Millisecond)
	}
}

// Run keeps the totals up to date until ctx ends.
func (t *Tracker) Run(ctx context.Context) error {
	t.loadSnapshot(ctx)
	var savedAt time.Time
	for ; ctx.Err() == nil; broker.Sleep(ctx, updateInterval) {
		err := t.update(ctx)
		unsaved := t.events.unsaved + t.attempts.unsaved
		due := unsaved >= snapshotEvery || unsaved >= minSnapshotMessages && time.Since(savedAt) >= snapshotInterval
		if err == nil && due && !t.broker.StorageRejectsWrites() {
			savedAt, err = time.Now(), t.saveSnapshot(ctx)
		}
		if err != nil && ctx.Err() == nil {
			t.broker.Logger().Debug("cannot update the tenants' stored bytes", "error", err)
		}
	}
	return nil
}

func (t *Tracker) update(ctx context.Context) error {
	totals := &Totals{Bytes: map[id.UID]int64{}, AsOf: time.Now()}
	if err := errors.Join(t.events.catchUp(ctx), t.attempts.catchUp(ctx), t.catchUpPayloads(ctx)); err != nil {
		return err
	}
	for _, f := range []*follower{&t.events, &t.attempts, &t.payloads} {
		f.sum(f.state.FirstSeq, totals.Bytes)
	}
	maps.DeleteFunc(totals.Bytes, func(tenant id.UID, _ int64) bool { return tenant == 0 || t.isDeleted(tenant) })
	t.totals.Store(totals)
	return nil
}

// catchUpPayloads counts the new payloads. An erased payload leaves no message behind, so it counts all of them anew
// when the stream has lost messages.
func (t *Tracker) catchUpPayloads(ctx context.Context) error {
	if err := t.payloads.catchUp(ctx); err != nil {
		return err
	}
	removed, started := t.payloads.state.LastSeq-t.payloads.state.Msgs, time.Now()
	if removed == t.removedPayloads || started.Before(t.nextRecount) {
		return nil
	}
	t.payloads.restore(counts{Created: t.payloads.Created})
	err := t.payloads.catchUp(ctx)
	t.removedPayloads, t.nextRecount = removed, time.Now().Add(recountPause*time.Since(started))
	return err
}
