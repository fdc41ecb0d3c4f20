package broker

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// A Source is one of the feeds that all dispatchers share.
type Source string

// DueRetries is the source of tickets whose time has come. Each other source is a Class of entries.
const DueRetries Source = "due"

// Sources lists them all, with DueRetries last.
func Sources() []Source {
	sources := []Source{Source(Live)}
	for n := range BulkFeeds {
		sources = append(sources, Source(Bulk(n)))
	}
	return append(sources, DueRetries)
}

// takeWait is how long Take waits for more. It is also how long a dispatcher that is told to stop may still be given work.
const takeWait = time.Second

func (b *Broker) source(source Source) (*stream, jetstream.ConsumerConfig) {
	config := b.consumer("dispatch-"+string(source), eventsSubject+string(source)+".>")
	if source == DueRetries {
		config.FilterSubject = dueSubject
		return b.retries, config
	}
	return b.events, config
}

func (b *Broker) consumer(name, filter string) jetstream.ConsumerConfig {
	return jetstream.ConsumerConfig{
		Durable: name, FilterSubject: filter, AckPolicy: jetstream.AckExplicitPolicy, AckWait: b.config.Takeover,
		// Each dispatcher bounds what it takes. A limit here would let one endpoint's requests in flight stop the rest.
		MaxAckPending: -1,
	}
}

// A Feed hands out work, each piece to one dispatcher at a time. It is for one goroutine.
type Feed struct {
	desk     *Desk
	stream   *stream
	config   jetstream.ConsumerConfig
	consumer jetstream.Consumer
	// finishing is how much of its work is done but not yet deleted.
	finishing atomic.Int64
}

// Feed is one of the shared feeds.
func (d *Desk) Feed(source Source) *Feed {
	s, config := d.log.broker.source(source)
	return &Feed{desk: d, stream: s, config: config}
}

// Open creates the feed's consumer if need be. Take calls it.
func (f *Feed) Open(ctx context.Context) error {
	if f.consumer != nil {
		return nil
	}
	consumer, err := f.stream.Consumer(ctx, f.config.Durable)
	if errors.Is(err, jetstream.ErrConsumerNotFound) || err == nil && consumer.CachedInfo().Config.AckWait != f.config.AckWait {
		consumer, err = f.stream.CreateOrUpdateConsumer(ctx, f.config)
	}
	if err == nil {
		f.consumer = consumer
	}
	return explain(err)
}

// Take calls handle with up to n pieces of work, as they come, for about a second at most. It gives their number.
// handle must see to it that each is finished or released.
func (f *Feed) Take(ctx context.Context, n int, handle func(*Work)) (int, error) {
	if err := f.Open(ctx); err != nil {
		return 0, err
	}
	for f.finishing.Load() > maxDeletes {
		if !Sleep(ctx, 5*time.Millisecond) {
			return 0, ctx.Err()
		}
	}
	asked := time.Now()
	batch, err := f.consumer.Fetch(n, jetstream.FetchMaxWait(takeWait))
	if err != nil {
		return 0, explain(err)
	}
	// Each piece is in hand from when it arrives, however long handle takes over those before it.
	works := make(chan *Work, n)
	go func() {
		defer close(works)
		for msg := range batch.Messages() {
			if w := f.receive(msg, asked); w != nil {
				works <- w
			}
		}
	}()
	taken := 0
	for w := range works {
		handle(w)
		taken++
	}
	// A request to a consumer that has been removed may just time out, so silence is a reason to look for it again.
	if err = batch.Error(); err != nil || taken == 0 && time.Since(asked) > takeWait*3/2 {
		f.consumer = nil
	}
	return taken, explain(err)
}

// receive puts a message in hand. It is nil for a second copy of what this process has in hand or has done late, which
// a broker hands out when it has fallen behind with renewals.
func (f *Feed) receive(msg jetstream.Msg, asked time.Time) *Work {
	meta, err := msg.Metadata()
	if err != nil {
		return nil // It is no consumer's message.
	}
	w := &Work{feed: f, msg: msg, origin: origin{f.stream, meta.Sequence.Stream, meta.Timestamp.UnixNano()}, asked: asked, renewed: asked}
	// If this process was frozen since it asked, it cannot know when the broker's clock began.
	if now := time.Now(); now.Sub(asked) < takeWait {
		w.renewed = now
	}
	switch f.desk.hold(w) {
	case fresh:
		return w
	case done:
		_ = msg.Ack() // The first may have been lost. If this one is too, there will be another copy.
	case inHand:
	}
	return nil
}
