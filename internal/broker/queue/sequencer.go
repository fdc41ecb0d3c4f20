package queue

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// RunSequencer copies the deliveries of ordered endpoints from EVENTS to their lanes, in stream order and exactly once,
// until ctx ends. It calls enqueued for each lane that it has added to.
//
// Every dispatcher runs a sequencer, and no leader is elected. The deliveries are written in atomic batches that also
// advance a cursor by compare-and-set. If several dispatchers try the same batch, one succeeds, and the others wait a
// moment before they read the cursor again.
func (q *Queues) RunSequencer(ctx context.Context, enqueued func(Lane)) {
	var moved atomic.Bool
	var copier sync.WaitGroup
	defer copier.Wait()
	copier.Go(func() { q.keepCursorCopy(ctx, &moved) })
	for {
		err := q.copyOrdered(ctx, func(lane Lane) {
			moved.Store(true)
			enqueued(lane)
		})
		if !broker.Sleep(ctx, 500*time.Millisecond) {
			return
		}
		if !errors.Is(err, broker.ErrConflict) && !errors.Is(err, broker.ErrReplaced) {
			q.broker.Logger().Warn("cannot fill the ordered lanes", "error", err)
		}
	}
}

// copyOrdered copies from the stored cursor onwards, until the first error.
func (q *Queues) copyOrdered(ctx context.Context, enqueued func(Lane)) error {
	events, err := q.broker.Events.Verify(ctx)
	if err != nil {
		return err
	}
	interruptions := q.broker.Lanes.Interruptions()
	cursor, revision, err := q.readCursor(ctx)
	if err != nil {
		return fmt.Errorf("read the cursor: %w", err)
	}
	reader := q.log.ReadOrderedEntries(max(cursor.GetSeq(), 1) - 1)
	defer reader.Close()
	if events.Incarnation.Err() != nil {
		return broker.ErrReplaced
	}
	var batch []*storedpb.QueuedDelivery
	commit := func(to *storedpb.Cursor) (err error) {
		// In a LANES stream that has been replaced, another dispatcher's cursor may have the same revision by chance.
		if q.broker.Lanes.Interruptions() != interruptions {
			return broker.ErrReplaced
		}
		revision, err = q.commitOrdered(ctx, batch, to, revision)
		if err != nil {
			return err
		}
		for _, d := range batch {
			enqueued(EndpointLane(d))
		}
		batch = nil
		return nil
	}
	for {
		entry, err := reader.Next(ctx)
		if err != nil {
			return err
		}
		stored := entry.Time.UnixNano()
		for i, d := range deliveriesOf(entry.Tenant, entry.Seq, entry.Value, true) {
			if entry.Seq == cursor.GetSeq() && i < int(cursor.GetCopied()) {
				continue
			}
			batch = append(batch, d)
			if len(batch) == broker.MaxBatch {
				if err := commit(&storedpb.Cursor{Seq: entry.Seq, Copied: uint32(i + 1), Time: stored}); err != nil {
					return err
				}
			}
		}
		if reader.Buffered() == 0 && len(batch) > 0 {
			if err := commit(&storedpb.Cursor{Seq: entry.Seq + 1, Time: stored}); err != nil {
				return err
			}
		}
	}
}

// commitOrdered atomically stores the deliveries and the new cursor, if the cursor is still at revision. It returns the
// new revision.
func (q *Queues) commitOrdered(
	ctx context.Context, deliveries []*storedpb.QueuedDelivery, to *storedpb.Cursor, revision uint64,
) (uint64, error) {
	var msgs []*nats.Msg
	for _, d := range deliveries {
		data, err := proto.Marshal(d)
		if err != nil {
			return 0, fmt.Errorf("encode a queued delivery: %w", err)
		}
		msgs = append(msgs, &nats.Msg{Subject: EndpointLane(d).subject(), Data: data})
	}
	data, err := proto.Marshal(to)
	if err != nil {
		return 0, fmt.Errorf("encode the cursor: %w", err)
	}
	msgs = append(msgs, &nats.Msg{Subject: broker.CursorSubject, Data: data, Header: nats.Header{
		jetstream.ExpectedLastSubjSeqHeader: {strconv.FormatUint(revision, 10)},
		jetstream.MsgRollup:                 {jetstream.MsgRollupSubject},
	}})
	revision, err = q.broker.CommitBatch(ctx, msgs)
	return revision, broker.ClassifyError(err)
}
