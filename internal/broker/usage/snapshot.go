package usage

import (
	"bytes"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	// snapshotName names the snapshot in the object store. A version that changes its encoding must use another name.
	snapshotName = "usage-v1"
	// snapshotEvery is after how many messages a new snapshot is stored. It bounds what a starting process must read.
	snapshotEvery = 200_000
	// At a lower rate, a snapshot is also saved after snapshotInterval, if it spares a start minSnapshotMessages.
	snapshotInterval, minSnapshotMessages = 30 * time.Second, 10_000
)

// snapshot holds the counts of the two large streams. It is only a cache: without it, the streams are read again.
type snapshot struct{ Events, Attempts counts }

// loadSnapshot continues from the stored snapshot, if there is a usable one.
func (t *Tracker) loadSnapshot(ctx context.Context) {
	data, err := t.broker.Objects.GetBytes(ctx, snapshotName)
	var s snapshot
	if err == nil {
		err = gob.NewDecoder(bytes.NewReader(data)).Decode(&s)
	}
	if err == nil {
		t.events.restore(s.Events)
		t.attempts.restore(s.Attempts)
	} else if !errors.Is(err, jetstream.ErrObjectNotFound) && ctx.Err() == nil {
		t.broker.Logger().Warn("counting the tenants' stored bytes from the start", "error", err)
	}
}

func (t *Tracker) saveSnapshot(ctx context.Context) error {
	t.events.unsaved, t.attempts.unsaved = 0, 0
	var data bytes.Buffer
	if err := gob.NewEncoder(&data).Encode(snapshot{t.events.counts, t.attempts.counts}); err != nil {
		return fmt.Errorf("encode the snapshot: %w", err)
	}
	if _, err := t.broker.Objects.PutBytes(ctx, snapshotName, data.Bytes()); err != nil {
		return fmt.Errorf("store the snapshot: %w", err)
	}
	return nil
}
