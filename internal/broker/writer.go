package broker

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"maps"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	// minBatch is where an atomic batch, which costs several fsyncs of its own, begins to beat single writes.
	minBatch      = 8
	maxBatch      = 500
	maxBatchBytes = 4 << 20
	// For so long after a write that does not yield, those that do go in small batches, which keep the next waiting less.
	courtesy = 100 * time.Millisecond
	// Up to smallBatch messages, a batch costs so little more than its fixed part that nobody gains by going first.
	smallBatch = 96
	// maxLinger bounds the wait for callers who have just been answered to come again.
	maxLinger = 4 * time.Millisecond
)

// A Receipt says where a message was stored.
type Receipt struct {
	Seq uint64
	// Duplicate says that its id had been seen. Seq is then that of the first.
	Duplicate bool
}

// A Write is a message on its way to the disk.
type Write struct {
	msg     *nats.Msg
	yields  bool // It lets others go first.
	done    chan struct{}
	receipt Receipt
	err     error
}

// Wait returns once the message is on disk. After an error it may or may not be.
func (w *Write) Wait(ctx context.Context) (Receipt, error) {
	select {
	case <-w.done:
		return w.receipt, w.err
	case <-ctx.Done():
		return Receipt{}, ctx.Err()
	}
}

func (w *Write) size() int { return len(w.msg.Data) }

func (w *Write) finish(receipt Receipt, err error) {
	w.msg, w.receipt, w.err = nil, receipt, explain(err)
	close(w.done)
}

func failedWrite(err error) *Write {
	w := &Write{done: make(chan struct{})}
	w.finish(Receipt{}, err)
	return w
}

// A writer is a group commit: the messages that arrive during one write go together in the next, in order.
type writer struct {
	broker *Broker
	// batches is false for replicated streams, which group their own commits.
	batches   bool
	queue     queue[*Write]
	lastFirst time.Time // When a write that does not yield was last made.
}

func (b *Broker) newWriter(s jetstream.Stream) *writer {
	config := s.CachedInfo().Config
	w := &writer{broker: b, batches: config.AllowAtomicPublish && config.Replicas <= 1}
	w.queue.flush = w.flush
	return w
}

func (w *writer) write(msg *nats.Msg) *Write { return w.add(&Write{msg: msg}) }

func (w *writer) add(write *Write) *Write {
	write.done = make(chan struct{})
	w.queue.add(write)
	return write
}

// flush writes in rounds: all that does not yield, and then some of what does.
func (w *writer) flush(arrived []*Write) {
	for yielding := []*Write(nil); len(arrived)+len(yielding) > 0; {
		var first, second []*Write
		for _, write := range arrived {
			if write.yields {
				yielding = append(yielding, write)
			} else {
				first = append(first, write)
			}
		}
		most := maxBatch
		if len(first) > 0 {
			w.lastFirst = time.Now()
		}
		if time.Since(w.lastFirst) < courtesy {
			most = smallBatch
		}
		if len(yielding) > 0 {
			second, yielding = cut(yielding, most, maxBatchBytes, (*Write).size)
		}
		round := len(first) + len(second)
		if round < smallBatch && len(yielding) == 0 {
			first, second = append(first, second...), nil
		}
		w.store(first)
		w.store(second)

		// Callers who wait for their answer would otherwise fall into two groups that take turns, and pay for two batches.
		expected := 0
		if w.batches && round >= minBatch && round < smallBatch && len(yielding) == 0 {
			expected = round
		}
		arrived = w.queue.take(expected, maxLinger)
	}
}

func (w *writer) store(writes []*Write) {
	for len(writes) > 0 {
		var group []*Write
		group, writes = cut(writes, maxBatch, maxBatchBytes, (*Write).size)
		if !w.batches || len(group) < minBatch || !w.together(group) {
			w.singly(group)
		}
	}
}

// together is false if the broker turned the batch down, as it does for one repeated id. Nothing is stored then.
func (w *writer) together(group []*Write) bool {
	msgs := make([]*nats.Msg, len(group))
	for i, write := range group {
		msgs[i] = write.msg
	}
	last, err := w.broker.commit(w.broker.life, msgs)
	if _, refused := errors.AsType[*jetstream.APIError](err); refused {
		return false
	}
	for i, write := range group {
		write.finish(Receipt{Seq: last - uint64(len(group)-1-i)}, err)
	}
	return true
}

func (w *writer) singly(group []*Write) {
	futures := make([]jetstream.PubAckFuture, len(group))
	for i, write := range group {
		var err error
		// The client's own retries would change the order.
		if futures[i], err = w.broker.js.PublishMsgAsync(write.msg, jetstream.WithRetryAttempts(0)); err != nil {
			futures[i] = nil
			write.finish(Receipt{}, err)
		}
	}
	for i, future := range futures {
		if future == nil {
			continue
		}
		select {
		case ack := <-future.Ok():
			group[i].finish(Receipt{Seq: ack.Sequence, Duplicate: ack.Duplicate}, nil)
		case err := <-future.Err():
			group[i].finish(Receipt{}, err)
		case <-w.broker.life.Done():
			group[i].finish(Receipt{}, nats.ErrConnectionClosed)
		}
	}
}

// commit stores all of msgs or none, one after the other, and gives the sequence of the last.
func (b *Broker) commit(ctx context.Context, msgs []*nats.Msg) (uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	batch := []string{rand.Text()[:16]}
	member := func(i int) *nats.Msg {
		header := nats.Header{"Nats-Batch-Id": batch, "Nats-Batch-Sequence": {strconv.Itoa(i + 1)}}
		maps.Copy(header, msgs[i].Header)
		return &nats.Msg{Subject: msgs[i].Subject, Header: header, Data: msgs[i].Data}
	}
	for i := range len(msgs) - 1 {
		if err := b.conn.PublishMsg(member(i)); err != nil {
			return 0, err
		}
	}
	last := member(len(msgs) - 1)
	last.Header.Set("Nats-Batch-Commit", "1")
	reply, err := b.conn.RequestMsgWithContext(ctx, last)
	if err != nil {
		return 0, err
	}
	var ack struct {
		Error *jetstream.APIError `json:"error"`
		Seq   uint64              `json:"seq"`
	}
	if err := json.Unmarshal(reply.Data, &ack); err != nil {
		return 0, err
	}
	if ack.Error != nil {
		return 0, ack.Error
	}
	return ack.Seq, nil
}
