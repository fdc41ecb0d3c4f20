package broker

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// How many messages a reader may hold which nobody has asked for yet. For a bound in bytes, the client would set aside
// 8 MiB for each reader.
const (
	smallAhead = 256
	packsAhead = 32 // Of ATTEMPTS, whose messages hold many records each.
)

// A reader gives a stream's messages in order, with no gap and no repeat, whatever befalls the broker meanwhile.
// It leaves no trace there. It is for one goroutine.
type reader struct {
	msgs <-chan message
	stop context.CancelFunc
	done chan struct{}
}

// A message is what a reader gives.
type message struct {
	jetstream.Msg
	seq     uint64
	pending uint64 // How many more there were when the broker sent it.
	time    time.Time
}

func (b *Broker) read(s *stream, filter string, after uint64, ahead int) *reader {
	ctx, stop := context.WithCancel(b.life)
	msgs := make(chan message, 16)
	r := &reader{msgs: msgs, stop: stop, done: make(chan struct{})}
	go func() {
		defer close(r.done)
		defer close(msgs)
		for {
			err := b.readOnce(ctx, s, filter, &after, ahead, msgs)
			if !Sleep(ctx, 100*time.Millisecond) {
				return
			}
			b.config.Logger.Debug("reading again", "stream", s.name, "error", err)
		}
	}()
	return r
}

// readOnce reads through one consumer until that fails or drops a message.
func (b *Broker) readOnce(ctx context.Context, s *stream, filter string, after *uint64, ahead int, out chan<- message) error {
	consumer, err := s.CreateConsumer(ctx, jetstream.ConsumerConfig{
		FilterSubject: filter, DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: *after + 1,
		AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true, Replicas: 1, InactiveThreshold: 30 * time.Second,
	})
	if err != nil {
		return err
	}
	// Nobody waits for the answer: the broker removes an unused consumer in any case.
	defer b.conn.Publish("$JS.API.CONSUMER.DELETE."+s.name+"."+consumer.CachedInfo().Name, nil) //nolint:errcheck // As above.

	msgs, err := consumer.Messages(jetstream.PullMaxMessages(ahead), jetstream.PullExpiry(5*time.Second),
		jetstream.PullHeartbeat(time.Second), jetstream.WithMessagesErrOnMissingHeartbeat(true))
	if err != nil {
		return err
	}
	defer msgs.Stop()
	defer context.AfterFunc(ctx, msgs.Stop)()
	for count := uint64(1); ; count++ {
		msg, err := msgs.Next()
		if err != nil {
			return err
		}
		meta, err := msg.Metadata()
		if err != nil {
			return err
		}
		if meta.Sequence.Consumer != count {
			return errors.New("a message went missing on the way")
		}
		// The broker moves a start that lies past the stream's end back to that end.
		if meta.Sequence.Stream <= *after {
			continue
		}
		select {
		case out <- message{msg, meta.Sequence.Stream, meta.NumPending, meta.Timestamp}:
			*after = meta.Sequence.Stream
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// next fails only when ctx ends, or the reader or its broker is closed.
func (r *reader) next(ctx context.Context) (message, error) {
	select {
	case msg, open := <-r.msgs:
		if !open {
			return message{}, context.Canceled
		}
		return msg, nil
	case <-ctx.Done():
		return message{}, ctx.Err()
	}
}

func (r *reader) close() {
	r.stop()
	<-r.done
}
