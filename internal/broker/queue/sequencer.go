package queue

import (
	"context"
	"errors"
	"fmt"
	"strconv"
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
	for {
		err := q.copyOrdered(ctx, enqueued)
		if !broker.Sleep(ctx, 500*time.Millisecond) {
			return
		}
		if !errors.Is(err, broker.ErrConflict) {
			q.broker.Logger().Warn("cannot fill the ordered lanes", "error", err)
		}
	}
}

// copyOrdered copies from the stored cursor onwards, until the first error.
func (q *Queues) copyOrdered(ctx context.Context, enqueued func(Lane)) error {
	cursor, revision, err := q.readCursor(ctx)
	if err != nil {
		return fmt.Errorf("read the cursor: %w", err)
	}
	reader := q.log.ReadOrderedEntries(max(cursor.GetSeq(), 1) - 1)
	defer reader.Close()
	var batch []*storedpb.QueuedDelivery
	commit := func(to *storedpb.Cursor) (err error) {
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
		for i, d := range deliveriesOf(entry.Tenant, entry.Seq, entry.Value, true) {
			if entry.Seq == cursor.GetSeq() && i < int(cursor.GetCopied()) {
				continue
			}
			batch = append(batch, d)
			if len(batch) == broker.MaxBatch {
				if err := commit(&storedpb.Cursor{Seq: entry.Seq, Copied: uint32(i + 1)}); err != nil {
					return err
				}
			}
		}
		if reader.Buffered() == 0 && len(batch) > 0 {
			if err := commit(&storedpb.Cursor{Seq: entry.Seq + 1}); err != nil {
				return err
			}
		}
	}
}

// readCursor returns the sequencer's cursor and its revision, which is its sequence in LANES.
func (q *Queues) readCursor(ctx context.Context) (*storedpb.Cursor, uint64, error) {
	cursor := &storedpb.Cursor{}
	msg, err := q.broker.Lanes.GetLastMsgForSubject(ctx, broker.CursorSubject)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return cursor, 0, nil
	}
	if err != nil {
		return nil, 0, err
	}
	return cursor, msg.Sequence, proto.Unmarshal(msg.Data, cursor)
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
