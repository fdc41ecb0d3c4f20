package broker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// DefaultPrefetch is how many small messages a Reader fetches ahead of its caller. The limit is a count, because with
// a limit in bytes the NATS client allocates 8 MiB for each reader.
const DefaultPrefetch = 256

// Reader reads a stream in order, with no gaps and no repeats, across reconnects and server restarts. It uses an
// ephemeral consumer, and so leaves no state on the server. If the stream is recreated or restored, Next
// returns ErrReplaced. A Reader is not safe for concurrent use.
type Reader struct {
	msgs <-chan ReadMsg
	stop context.CancelFunc
	done chan struct{}
	err  error // Why msgs was closed.
}

// readPosition is how far a Reader has got.
type readPosition struct {
	seq  uint64
	time time.Time // When the message at seq was stored. It is zero until the Reader has received a message.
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
	return s.read(filter, after, prefetch, false)
}

// ReadStrictly is like Read, but Next also returns ErrReplaced if, after an interruption, the last message that was
// read no longer exists. In a stream whose messages are overwritten, that may be the only sign of a restore.
func (s *Stream) ReadStrictly(filter string, after uint64, prefetch int) *Reader {
	return s.read(filter, after, prefetch, true)
}

func (s *Stream) read(filter string, after uint64, prefetch int, strict bool) *Reader {
	ctx, stop := context.WithCancel(s.broker.ctx)
	msgs := make(chan ReadMsg, 16)
	r := &Reader{msgs: msgs, stop: stop, done: make(chan struct{}), err: context.Canceled}
	incarnation := s.LastState().Incarnation
	go func() {
		defer close(r.done)
		defer close(msgs)
		defer context.AfterFunc(incarnation, stop)()
		at := readPosition{seq: after}
		check := func() error { return nil }
		var warnedAt time.Time
		for {
			err := s.consume(ctx, filter, &at, prefetch, check, msgs)
			if ctx.Err() == nil {
				s.continuity.interruptions.Add(1)
			}
			if errors.Is(err, ErrReplaced) || !Sleep(ctx, 100*time.Millisecond) {
				if errors.Is(err, ErrReplaced) || incarnation.Err() != nil {
					r.err = ErrReplaced
				}
				return
			}
			code := errorCode(err)
			if (code == codeMaxConsumers || code == codeNoTier) && time.Since(warnedAt) > time.Minute {
				warnedAt = time.Now()
				s.broker.config.Logger.Warn("cannot read a stream", "stream", s.Name, "error", ClassifyError(err))
			}
			s.broker.config.Logger.Debug("restarting a stream reader", "stream", s.Name, "error", err)
			check = func() error { return s.checkPosition(ctx, incarnation, at, strict) }
		}
	}()
	return r
}

// checkPosition returns ErrReplaced if the stream is no longer the one in which a Reader reached a position.
func (s *Stream) checkPosition(ctx, incarnation context.Context, at readPosition, strict bool) error {
	state, err := s.Verify(ctx)
	if err != nil {
		return err
	}
	if incarnation.Err() != nil {
		return ErrReplaced
	}
	// The Reader may have got further than the checkpoint, so Verify alone is not enough.
	if !at.time.IsZero() {
		msg, err := s.Get(ctx, at.seq)
		removed := errors.Is(err, ErrNotFound)
		if removed && strict || err == nil && !msg.Time.Equal(at.time) {
			return ErrReplaced
		}
		if !removed {
			return err
		}
	}
	switch {
	case state.LastSeq >= at.seq:
		return nil
	case s.CachedInfo().Config.Replicas > 1:
		return errors.New("the stream's leader is behind the reader") // It may have been deposed.
	}
	return ErrReplaced
}

// consume sends messages to out through one consumer, until that consumer fails or loses a message. It advances *at as
// it goes, so that the next call continues at the right place. It calls check once the consumer exists, so that the
// stream cannot be replaced unnoticed between the two.
func (s *Stream) consume(
	ctx context.Context, filter string, at *readPosition, prefetch int, check func() error, out chan<- ReadMsg,
) error {
	// Messages that were in transit when the connection broke are not sent again. The gap would show only with the next
	// message, which may never come, so a reconnect ends this consumer.
	reconnected := s.broker.Conn.StatusChanged(nats.CONNECTED)
	defer s.broker.Conn.RemoveStatusListener(reconnected)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		select {
		case <-reconnected:
			cancel()
		case <-ctx.Done():
		}
	}()

	consumer, err := s.CreateEphemeralConsumer(ctx, jetstream.ConsumerConfig{
		FilterSubject: filter, DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: at.seq + 1,
		InactiveThreshold: 30 * time.Second,
	})
	if err != nil {
		return fmt.Errorf("create a consumer: %w", err)
	}
	defer func() {
		// There is no need to wait for the response: the server removes an inactive consumer in any case.
		_ = s.broker.Conn.Publish(s.broker.apiSubject("CONSUMER.DELETE."+s.Name+"."+consumer.CachedInfo().Name), nil)
	}()
	if err := check(); err != nil {
		return err
	}

	prefetch = LimitPull(consumer, prefetch)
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
		if meta.Sequence.Stream <= at.seq {
			continue
		}
		select {
		case out <- ReadMsg{msg, meta.Sequence.Stream, meta.NumPending, meta.Timestamp}:
			*at = readPosition{meta.Sequence.Stream, meta.Timestamp}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Next waits for the next message. It fails only when ctx ends, when the Reader or the broker is closed, or with
// ErrReplaced.
func (r *Reader) Next(ctx context.Context) (ReadMsg, error) {
	select {
	case msg, open := <-r.msgs:
		if !open {
			return ReadMsg{}, r.err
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
