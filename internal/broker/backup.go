package broker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/broker/backupfile"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// backupOrder lists the streams in the order in which a backup copies them. They keep changing meanwhile, so each comes
// before the streams that it refers to: a queue entry refers to a coalescing window, an attempt to its event, an event
// to its payload, and all of them to the registry. A delivery that has left a queue by the time that the queue is
// copied has its record in ATTEMPTS. If it has only moved to a queue that was copied earlier, the reconciler finds it.
func (b *Broker) backupOrder() []*Stream {
	return []*Stream{b.Retries, b.Batches, b.Lanes, b.State, b.Attempts, b.Events, b.Payloads, b.Registry, b.Notes}
}

// BackupSize estimates the size of a backup in bytes.
func (b *Broker) BackupSize(ctx context.Context) (int64, error) {
	var size int64
	for _, s := range b.backupOrder() {
		info, err := s.Info(ctx)
		if err != nil {
			return 0, ClassifyError(err)
		}
		size += int64(info.State.Bytes)
	}
	return size, nil
}

// Backup writes a copy of all streams to w, while they stay in use. The copy has every message that was stored before
// the call, unless that was removed meanwhile. sealedKey is stored in the header.
func (b *Broker) Backup(ctx context.Context, w io.Writer, sealedKey []byte) error {
	file, err := backupfile.NewWriter(w, &storedpb.BackupHeader{
		Time: time.Now().UnixNano(), Format: format, SealedKey: sealedKey,
	})
	if err != nil {
		return err
	}
	// The positions in EVENTS are read first. Whatever has been dispatched up to them is then already in the queues or
	// in ATTEMPTS, and what follows them is dispatched again after a restore.
	consumers, err := b.Events.consumerRecords(ctx)
	if err != nil {
		return fmt.Errorf("read the shared queues: %w", err)
	}
	cursor, err := b.cursorRecords(ctx)
	if err != nil {
		return fmt.Errorf("read the cursor of the ordered lanes: %w", err)
	}
	positions := map[*Stream][]*storedpb.BackupRecord{b.Events: consumers, b.Lanes: cursor}
	for _, s := range b.backupOrder() {
		if err := s.backUp(ctx, file, positions[s]); err != nil {
			return fmt.Errorf("back up %s: %w", s.Name, err)
		}
	}
	return file.Finish()
}

func (s *Stream) backUp(ctx context.Context, file *backupfile.Writer, positions []*storedpb.BackupRecord) error {
	lastSeq, err := s.writeSnapshot(ctx, file)
	if err != nil {
		return err
	}
	for _, record := range positions {
		if err := file.Write(record); err != nil {
			return err
		}
	}
	// A snapshot lacks both the old and the new version of a message that is replaced while it is being taken.
	switch b := s.broker; s {
	case b.Registry:
		return s.writeNewer(ctx, file, ">", lastSeq, math.MaxUint64)
	case b.Events:
		return s.writeNewer(ctx, file, tombstonesPrefix+"*", lastSeq, math.MaxUint64)
	case b.State:
		return s.writeNewerUntilNow(ctx, file, ">", lastSeq)
	case b.Lanes:
		// It also lacks a delivery that moves from its ordered lane to the queue of its subject. The reconciler would
		// queue that one again, but behind the later deliveries of its subject.
		return s.writeNewerUntilNow(ctx, file, subjectQueuesFilter, lastSeq)
	}
	return nil
}

// writeNewerUntilNow is like writeNewer, for a stream that may be written faster than it can be read.
func (s *Stream) writeNewerUntilNow(ctx context.Context, file *backupfile.Writer, filter string, after uint64) error {
	info, err := s.Info(ctx)
	if err != nil {
		return ClassifyError(err)
	}
	return s.writeNewer(ctx, file, filter, after, info.State.LastSeq)
}

// writeNewer copies the messages that match filter and follow the sequence after, until it has reached the sequence
// until or the end of the stream.
func (s *Stream) writeNewer(ctx context.Context, file *backupfile.Writer, filter string, after, until uint64) error {
	for after < until {
		msg, err := s.Next(ctx, filter, after)
		if errors.Is(err, ErrNotFound) {
			break
		}
		if err != nil {
			return fmt.Errorf("read a recent message: %w", err)
		}
		if err := file.Write(messageRecord(msg)); err != nil {
			return err
		}
		after = msg.Sequence
	}
	return nil
}

// messageRecord converts a message. It leaves out the headers that only applied to the original write, and those that
// JetStream adds to the response of a direct get.
func messageRecord(msg *jetstream.RawStreamMsg) *storedpb.BackupRecord {
	kept := []string{jetstream.MsgTTLHeader, jetstream.MsgRollup}
	message := &storedpb.BackupMessage{Subject: msg.Subject, Data: msg.Data, Headers: map[string]string{}}
	for name := range msg.Header {
		if !strings.HasPrefix(name, "Nats-") || slices.Contains(kept, name) {
			message.Headers[name] = msg.Header.Get(name)
		}
	}
	return &storedpb.BackupRecord{Record: &storedpb.BackupRecord_Message{Message: message}}
}

// cursorRecords returns the cursor of the ordered lanes, if there is one. It is restored only if the snapshot of LANES
// lacks the cursor, which happens if that moves while the snapshot is being taken.
func (b *Broker) cursorRecords(ctx context.Context) ([]*storedpb.BackupRecord, error) {
	msg, err := b.Lanes.GetLastMsgForSubject(ctx, CursorSubject)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, ClassifyError(err)
	}
	record := messageRecord(msg)
	record.GetMessage().Headers[jetstream.ExpectedLastSubjSeqHeader] = "0"
	return []*storedpb.BackupRecord{record}, nil
}

// consumerRecords describes the shared queues, each starting at the first message that it has not acknowledged. The
// work queues need no such records, because they hold only messages that have not been acknowledged.
func (s *Stream) consumerRecords(ctx context.Context) ([]*storedpb.BackupRecord, error) {
	// Unlike the list of names, JetStream's list of consumers leaves out those that have no leader.
	var names []string
	list := s.ConsumerNames(ctx)
	for name := range list.Name() {
		if strings.HasPrefix(name, SharedQueuePrefix) {
			names = append(names, name)
		}
	}
	if err := list.Err(); err != nil {
		return nil, ClassifyError(err)
	}
	records := make([]*storedpb.BackupRecord, len(names))
	for i, name := range names {
		consumer, err := s.Consumer(ctx, name)
		if err != nil {
			return nil, ClassifyError(err)
		}
		config := consumer.CachedInfo().Config
		config.DeliverPolicy = jetstream.DeliverByStartSequencePolicy
		config.OptStartSeq = max(consumer.CachedInfo().AckFloor.Stream+1, config.OptStartSeq)
		data, err := json.Marshal(config)
		if err != nil {
			return nil, fmt.Errorf("encode a consumer: %w", err)
		}
		records[i] = &storedpb.BackupRecord{
			Record: &storedpb.BackupRecord_Consumer{Consumer: &storedpb.BackupConsumer{Config: data}},
		}
	}
	return records, nil
}
