package broker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// DefaultPrefetch is how many small messages a Reader fetches ahead of its caller. The limit is a count, because with
// a limit in bytes the NATS client allocates 8 MiB for each reader.
const DefaultPrefetch = 256

// Reader reads a stream in order, with no gaps and no repeats, across reconnects and server restarts. It uses an
// ephemeral consumer, and so leaves no state on the server. It is not safe for concurrent use.
type Reader struct {
	msgs <-chan ReadMsg
	stop context.CancelFunc
	done chan struct{}
}

// ReadMsg is a message that a Reader returns.
type ReadMsg struct {
	jetstream.Msg
	Seq uint64
	// Pending is how many more messages there were to read when the server sent this one.
	Pending uint64
	// Time is when the server stored the message.
	Time time.Time
}

// Read starts reading the messages after a sequence whose subject matches filter. The caller must close the Reader.
func (s *Stream) Read(filter string, after uint64, prefetch int) *Reader {
	ctx, stop := context.WithCancel(s.broker.ctx)
	msgs := make(chan ReadMsg, 16)
	r := &Reader{msgs: msgs, stop: stop, done: make(chan struct{})}
	go func() {
		defer close(r.done)
		defer close(msgs)
		for {
			err := s.consume(ctx, filter, &after, prefetch, msgs)
			if !Sleep(ctx, 100*time.Millisecond) {
				return
			}
			s.broker.config.Logger.Debug("restarting a stream reader", "stream", s.Name, "error", err)
		}
	}()
	return r
}

// consume sends messages to out through one consumer, until that consumer fails or loses a message. It advances *after
// as it goes, so that the next call continues at the right place.
func (s *Stream) consume(ctx context.Context, filter string, after *uint64, prefetch int, out chan<- ReadMsg) error {
	consumer, err := s.CreateConsumer(ctx, jetstream.ConsumerConfig{
		FilterSubject: filter, DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: *after + 1,
		AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true, Replicas: 1, InactiveThreshold: 30 * time.Second,
	})
	if err != nil {
		return fmt.Errorf("create a consumer: %w", err)
	}
	defer func() {
		// There is no need to wait for the response: the server removes an inactive consumer in any case.
		_ = s.broker.Conn.Publish("$JS.API.CONSUMER.DELETE."+s.Name+"."+consumer.CachedInfo().Name, nil)
	}()

	msgs, err := consumer.Messages(jetstream.PullMaxMessages(prefetch), jetstream.PullExpiry(5*time.Second),
		jetstream.PullHeartbeat(time.Second), jetstream.WithMessagesErrOnMissingHeartbeat(true))
	if err != nil {
		return fmt.Errorf("start pulling: %w", err)
	}
	defer msgs.Stop()
	defer context.AfterFunc(ctx, msgs.Stop)()
	for count := uint64(1); ; count++ {
		msg, err := msgs.Next()
		if err != nil {
			return fmt.Errorf("pull a message: %w", err)
		}
		meta, err := msg.Metadata()
		if err != nil {
			return fmt.Errorf("read a message's metadata: %w", err)
		}
		if meta.Sequence.Consumer != count {
			return errors.New("a message was lost in transit")
		}
		// If the start sequence is past the end of the stream, the server starts at the end instead.
		if meta.Sequence.Stream <= *after {
			continue
		}
		select {
		case out <- ReadMsg{msg, meta.Sequence.Stream, meta.NumPending, meta.Timestamp}:
			*after = meta.Sequence.Stream
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Next waits for the next message. It fails only when ctx ends, or when the Reader or the broker is closed.
func (r *Reader) Next(ctx context.Context) (ReadMsg, error) {
	select {
	case msg, open := <-r.msgs:
		if !open {
			return ReadMsg{}, context.Canceled
		}
		return msg, nil
	case <-ctx.Done():
		return ReadMsg{}, ctx.Err()
	}
}

// Buffered returns how many messages Next can return without waiting.
func (r *Reader) Buffered() int { return len(r.msgs) }

// Close stops reading.
func (r *Reader) Close() {
	r.stop()
	<-r.done
}
