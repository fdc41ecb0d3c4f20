package broker

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	// minBatch is the size from which an atomic batch, which costs several fsyncs of its own, beats single writes.
	minBatch = 8
	// MaxBatch is the largest number of messages in one atomic batch.
	MaxBatch      = 500
	maxBatchBytes = 4 << 20
	// smallBatch is the size up to which the fixed cost of a batch dominates, so that splitting it helps nobody.
	smallBatch = 96
	// priorityWindow is how long after a normal write the low-priority writes are limited to small batches. That
	// keeps the next normal write from waiting behind a large batch.
	priorityWindow = 100 * time.Millisecond
	// maxLinger is the longest that the writer waits for callers that it has just responded to, so that their next
	// writes join the next batch.
	maxLinger = 4 * time.Millisecond
)

// PubAck says where a message was stored.
type PubAck struct {
	Seq uint64
	// Duplicate means that JetStream had seen the message id before. Seq is then the sequence of the first message.
	Duplicate bool
}

// Write is a message that has been queued for a group commit.
type Write struct {
	msg         *nats.Msg
	lowPriority bool
	done        chan struct{}
	ack         PubAck
	err         error
}

// FailedWrite returns a Write whose Wait returns err.
func FailedWrite(err error) *Write {
	w := &Write{done: make(chan struct{})}
	w.finish(PubAck{}, err)
	return w
}

// Wait returns once the message is on disk. After an error, the message may or may not have been stored.
func (w *Write) Wait(ctx context.Context) (PubAck, error) {
	select {
	case <-w.done:
		return w.ack, w.err
	case <-ctx.Done():
		return PubAck{}, ctx.Err()
	}
}

func (w *Write) size() int { return len(w.msg.Data) }

func (w *Write) finish(ack PubAck, err error) {
	w.msg, w.ack, w.err = nil, ack, ClassifyError(err)
	close(w.done)
}

// writer commits one stream's writes in groups: the messages that arrive during one commit go into the next.
type writer struct {
	broker *Broker
	// atomic says that groups are written as atomic batches, which share their fsyncs. It is false for replicated
	// streams, where Raft already groups the writes.
	atomic          bool
	batcher         Batcher[*Write]
	lastNormalWrite time.Time
}

func newWriter(b *Broker, config jetstream.StreamConfig) *writer {
	w := &writer{broker: b, atomic: config.AllowAtomicPublish && config.Replicas <= 1}
	w.batcher.Flush = w.flush
	return w
}

func (w *writer) add(write *Write) *Write {
	write.done = make(chan struct{})
	w.batcher.Add(write)
	return write
}

// flush writes in rounds until nothing is left. Each round stores all normal writes, and then one batch of the
// low-priority ones.
func (w *writer) flush(arrived []*Write) {
	var postponed []*Write // Low-priority writes that wait for a later round.
	for len(arrived)+len(postponed) > 0 {
		var normal, low []*Write
		for _, write := range arrived {
			if write.lowPriority {
				postponed = append(postponed, write)
			} else {
				normal = append(normal, write)
			}
		}
		if len(normal) > 0 {
			w.lastNormalWrite = time.Now()
		}
		lowLimit := MaxBatch
		if time.Since(w.lastNormalWrite) < priorityWindow {
			lowLimit = smallBatch
		}
		if len(postponed) > 0 {
			low, postponed = SplitBatch(postponed, lowLimit, maxBatchBytes, (*Write).size)
		}
		total := len(normal) + len(low)
		small := total < smallBatch && len(postponed) == 0
		if small {
			normal, low = append(normal, low...), nil
		}
		w.store(normal)
		w.store(low)

		// Without this wait, callers that each wait for their own write split into two groups that take turns, and
		// pay for two batches where one would do.
		expected := 0
		if w.atomic && small && total >= minBatch {
			expected = total
		}
		arrived = w.batcher.take(expected, maxLinger)
	}
}

func (w *writer) store(writes []*Write) {
	for len(writes) > 0 {
		var group []*Write
		group, writes = SplitBatch(writes, MaxBatch, maxBatchBytes, (*Write).size)
		finished := false
		if w.atomic && len(group) >= minBatch {
			finished = w.storeAtomically(group)
		}
		if !finished {
			w.storeOneByOne(group)
		}
	}
}

// storeAtomically writes the group as one atomic batch. It returns false, with nothing stored, if JetStream rejects
// the batch, as it does when any message id in it is a duplicate.
func (w *writer) storeAtomically(group []*Write) bool {
	msgs := make([]*nats.Msg, len(group))
	for i, write := range group {
		msgs[i] = write.msg
	}
	last, err := w.broker.CommitBatch(w.broker.ctx, msgs)
	if _, rejected := errors.AsType[*jetstream.APIError](err); rejected {
		return false
	}
	for i, write := range group {
		write.finish(PubAck{Seq: last - uint64(len(group)-1-i)}, err)
	}
	return true
}

// storeOneByOne publishes all the messages without waiting, and then collects their acknowledgements.
func (w *writer) storeOneByOne(group []*Write) {
	futures := make([]jetstream.PubAckFuture, len(group))
	for i, write := range group {
		write.msg = &nats.Msg{
			Subject: w.broker.publishSubject(write.msg.Subject), Header: write.msg.Header, Data: write.msg.Data,
		}
		// The client's own retries are turned off, because they would change the order of the messages.
		future, err := w.broker.js.PublishMsgAsync(write.msg, jetstream.WithRetryAttempts(0))
		if err != nil {
			write.finish(PubAck{}, err)
			continue
		}
		futures[i] = future
	}
	for i, future := range futures {
		if future == nil {
			continue
		}
		select {
		case ack := <-future.Ok():
			group[i].finish(PubAck{Seq: ack.Sequence, Duplicate: ack.Duplicate}, nil)
		case err := <-future.Err():
			if errorCode(err) == codeDuplicateInFlight {
				go w.resolveDuplicate(group[i])
				continue
			}
			w.broker.observeWrite(err)
			group[i].finish(PubAck{}, err)
		case <-w.broker.ctx.Done():
			group[i].finish(PubAck{}, nats.ErrConnectionClosed)
		}
	}
}

// resolveDuplicate finishes a write whose message id belongs to a message that is still being replicated, whether from
// this group or from another process. It publishes the message again until JetStream knows the first one's sequence.
func (w *writer) resolveDuplicate(write *Write) {
	ctx, cancel := context.WithTimeout(w.broker.ctx, RequestTimeout)
	defer cancel()
	for delay := time.Millisecond; ; delay = min(2*delay, 100*time.Millisecond) {
		ack, err := w.broker.js.PublishMsg(ctx, write.msg)
		if err == nil {
			write.finish(PubAck{Seq: ack.Sequence, Duplicate: ack.Duplicate}, nil)
			return
		}
		if errorCode(err) != codeDuplicateInFlight || !Sleep(ctx, delay) {
			write.finish(PubAck{}, err)
			return
		}
	}
}

// CommitBatch stores either all of msgs, at consecutive sequences, or none of them. It returns the sequence of the last
// one. Its errors are those of the NATS client: see ClassifyError.
func (b *Broker) CommitBatch(ctx context.Context, msgs []*nats.Msg) (uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	batchID := []string{rand.Text()[:16]}
	withBatchHeaders := func(i int) *nats.Msg {
		header := nats.Header{"Nats-Batch-Id": batchID, "Nats-Batch-Sequence": {strconv.Itoa(i + 1)}}
		maps.Copy(header, msgs[i].Header)
		return &nats.Msg{Subject: msgs[i].Subject, Header: header, Data: msgs[i].Data}
	}
	for i := range len(msgs) - 1 {
		if err := b.Conn.PublishMsg(withBatchHeaders(i)); err != nil {
			return 0, fmt.Errorf("publish a batch: %w", err)
		}
	}
	last := withBatchHeaders(len(msgs) - 1)
	last.Header.Set("Nats-Batch-Commit", "1")
	reply, err := b.Conn.RequestMsgWithContext(ctx, last)
	if err != nil {
		return 0, fmt.Errorf("commit a batch: %w", err)
	}
	var ack struct {
		Error *jetstream.APIError `json:"error"`
		Seq   uint64              `json:"seq"`
	}
	if err := json.Unmarshal(reply.Data, &ack); err != nil {
		return 0, fmt.Errorf("decode the acknowledgement of a batch: %w", err)
	}
	if ack.Error != nil {
		return 0, ack.Error
	}
	return ack.Seq, nil
}
