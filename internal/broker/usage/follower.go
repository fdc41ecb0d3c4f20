package usage

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
)

const (
	fetchSize = 4096
	// messageOverhead is what JetStream stores for a message besides its subject, headers and data.
	messageOverhead = 30
)

// follower keeps the counts of one stream up to date, through an ephemeral consumer.
type follower struct {
	counts
	stream *broker.Stream
	filter string
	// tenantToken is the index of the tenant in the stream's subjects. It is 0 for the object store, where the tenant
	// and the size are in the data of each object's metadata.
	tenantToken int

	consumer  jetstream.Consumer
	delivered uint64 // How many messages the consumer has delivered.
	state     jetstream.StreamState
	retention time.Duration
	// Messages with a sequence in (gapFrom, gapUntil] were read after the fact, so those among them that had already
	// been erased were never counted.
	gapFrom, gapUntil uint64
	unsaved           int // How many messages have been counted since the last snapshot.
}

// catchUp counts the messages that have been stored since the last call.
func (f *follower) catchUp(ctx context.Context) error {
	info, err := f.stream.Info(ctx)
	if err != nil {
		return err
	}
	if created := info.Created.UnixNano(); created != f.Created || info.State.LastSeq < f.Seq {
		f.restore(counts{Created: created})
	}
	f.state, f.retention = info.State, info.Config.MaxAge
	for f.Seq < f.state.LastSeq {
		if err := f.fetch(ctx); err != nil {
			f.consumer = nil // The server removes it when it has been inactive for a while.
			return err
		}
	}
	return nil
}

// restore replaces the counts, and continues reading at their position.
func (f *follower) restore(c counts) {
	if c.Runs == nil {
		c.Runs = map[id.UID][]run{}
	}
	f.counts, f.consumer = c, nil
}

func (f *follower) openConsumer(ctx context.Context) (err error) {
	f.delivered, f.gapFrom, f.gapUntil = 0, f.Seq, f.state.LastSeq
	f.consumer, err = f.stream.CreateEphemeralConsumer(ctx, jetstream.ConsumerConfig{
		FilterSubject: f.filter, DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: f.Seq + 1,
		HeadersOnly: f.tenantToken != 0, InactiveThreshold: inactiveThreshold,
	})
	return err
}

// fetch counts one batch of messages.
func (f *follower) fetch(ctx context.Context) error {
	var pending uint64
	if f.consumer != nil {
		info, err := f.consumer.Info(ctx)
		if err != nil || info.Delivered.Consumer != f.delivered {
			f.consumer = nil // It has expired, or a message was lost in transit.
		} else {
			pending = info.NumPending
		}
	}
	if f.consumer == nil {
		if err := f.openConsumer(ctx); err != nil {
			return fmt.Errorf("create a consumer: %w", err)
		}
		pending = f.consumer.CachedInfo().NumPending
	}
	if pending == 0 { // The remaining sequences have been removed, or do not match the filter.
		f.Seq = f.state.LastSeq
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, broker.RequestTimeout)
	defer cancel()
	size := broker.LimitPull(f.consumer, int(min(pending, fetchSize)))
	batch, err := f.consumer.Fetch(size, jetstream.FetchContext(ctx))
	if err != nil {
		return fmt.Errorf("fetch messages: %w", err)
	}
	for msg := range batch.Messages() {
		meta, err := msg.Metadata()
		f.delivered++
		if err != nil || meta.Sequence.Consumer != f.delivered {
			return errors.New("a message was lost in transit")
		}
		if meta.Sequence.Stream > f.Seq {
			f.count(msg, meta)
		}
	}
	return batch.Error()
}

func (f *follower) count(msg jetstream.Msg, meta *jetstream.MsgMetadata) {
	f.Seq = meta.Sequence.Stream
	f.unsaved++
	if f.tenantToken == 0 {
		var object jetstream.ObjectInfo
		if json.Unmarshal(msg.Data(), &object) == nil {
			size := int64(object.Size) + int64(len(msg.Data()))
			f.add(broker.UIDInSubject(object.Name, 0), f.Seq, meta.Timestamp, size, f.retention)
		}
		return
	}
	tenant, header := broker.UIDInSubject(msg.Subject(), f.tenantToken), msg.Headers()
	size, _ := strconv.ParseInt(header.Get("Nats-Msg-Size"), 10, 64) // The server sets it for a headers-only consumer.
	size += int64(messageOverhead + len(msg.Subject()))
	if msgID := header.Get(jetstream.MsgIDHeader); msgID != "" {
		size += int64(len("NATS/1.0\r\n"+jetstream.MsgIDHeader+": \r\n\r\n") + len(msgID))
	}
	f.add(tenant, f.Seq, meta.Timestamp, size, f.retention)
	if seq, bodySize, ok := broker.ParseErased(header); ok && (seq <= f.gapFrom || f.Seq > f.gapUntil) {
		f.remove(tenant, seq, size+bodySize) // The tombstone is a copy of the event without its body.
	}
}
