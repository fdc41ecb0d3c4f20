package broker

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/storedpb"
)

// Sequence copies ordered deliveries from EVENTS to their lanes, in order and exactly once, until ctx ends. It calls
// filled for each lane that it has added to.
//
// Every dispatcher runs it. Tickets go in atomic batches that move a cursor by compare-and-set, so of those who try
// the same step one succeeds. The others stand back for a moment, and leave the work to the winner.
func (l *Log) Sequence(ctx context.Context, filled func(Lane)) {
	for {
		err := l.sequence(ctx, filled)
		if !Sleep(ctx, 500*time.Millisecond) {
			return
		}
		if !errors.Is(err, ErrConflict) {
			l.broker.config.Logger.Warn("cannot fill the ordered lanes", "error", err)
		}
	}
}

func (l *Log) sequence(ctx context.Context, filled func(Lane)) error {
	cursor, revision, err := l.broker.cursor(ctx)
	if err != nil {
		return err
	}
	reader := l.readEntries(eventsSubject+"*.*"+orderedSuffix, max(cursor.GetSeq(), 1)-1)
	defer reader.Close()
	var batch []*storedpb.QueuedDelivery
	commit := func(to *storedpb.Cursor) (err error) {
		if revision, err = l.broker.advance(ctx, batch, to, revision); err != nil {
			return err
		}
		for _, ticket := range batch {
			filled(EndpointLane(ticket))
		}
		batch = nil
		return nil
	}
	for {
		entry, err := reader.Next(ctx)
		if err != nil {
			return err
		}
		for i, ticket := range ticketsOf(entry.Tenant, entry.Seq, entry.Value, true) {
			if entry.Seq == cursor.GetSeq() && i < int(cursor.GetCopied()) {
				continue
			}
			if batch = append(batch, ticket); len(batch) == maxBatch {
				if err := commit(&storedpb.Cursor{Seq: entry.Seq, Copied: uint32(i + 1)}); err != nil {
					return err
				}
			}
		}
		if len(reader.reader.msgs) == 0 && len(batch) > 0 {
			if err := commit(&storedpb.Cursor{Seq: entry.Seq + 1}); err != nil {
				return err
			}
		}
	}
}

func (b *Broker) cursor(ctx context.Context) (*storedpb.Cursor, uint64, error) {
	cursor := &storedpb.Cursor{}
	msg, err := b.lanes.GetLastMsgForSubject(ctx, cursorSubject)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return cursor, 0, nil
	}
	if err != nil {
		return nil, 0, err
	}
	return cursor, msg.Sequence, proto.Unmarshal(msg.Data, cursor)
}

// advance stores tickets and the cursor behind them, if the cursor is still at revision.
func (b *Broker) advance(ctx context.Context, tickets []*storedpb.QueuedDelivery, to *storedpb.Cursor, revision uint64) (uint64, error) {
	var msgs []*nats.Msg
	for _, ticket := range tickets {
		data, err := proto.Marshal(ticket)
		if err != nil {
			return 0, err
		}
		msgs = append(msgs, &nats.Msg{Subject: EndpointLane(ticket).subject(), Data: data})
	}
	data, err := proto.Marshal(to)
	if err != nil {
		return 0, err
	}
	revision, err = b.commit(ctx, append(msgs, &nats.Msg{Subject: cursorSubject, Data: data, Header: nats.Header{
		jetstream.ExpectedLastSubjSeqHeader: {strconv.FormatUint(revision, 10)},
		jetstream.MsgRollup:                 {jetstream.MsgRollupSubject},
	}}))
	return revision, explain(err)
}
