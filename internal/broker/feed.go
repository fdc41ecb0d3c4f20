package broker

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/stored"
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

// A Desk is one dispatcher's hold on the work that it has taken. It keeps telling the broker that the work is in hand.
type Desk struct {
	log *Log

	mu   sync.Mutex
	held map[*Work]struct{}
	// lastAck is, for each feed of EVENTS, where the latest acknowledgement went.
	lastAck map[*Feed]string
}

// Desk starts a desk, which lasts until the broker is closed.
func (l *Log) Desk() *Desk {
	d := &Desk{log: l, held: map[*Work]struct{}{}, lastAck: map[*Feed]string{}}
	l.broker.workers.Go(func() {
		for every := l.broker.config.Takeover / 5; Pause(l.broker.life, every); {
			d.renew(every)
		}
	})
	return d
}

func (d *Desk) renew(olderThan time.Duration) {
	now := time.Now()
	var due []*Work
	d.mu.Lock()
	for w := range d.held {
		if age := now.Sub(w.renewed); age >= olderThan && age < d.log.broker.config.Takeover {
			due = append(due, w)
		}
	}
	d.mu.Unlock()
	for _, w := range due {
		if w.msg.InProgress() == nil {
			d.mu.Lock()
			w.renewed = now
			d.mu.Unlock()
		}
	}
}

// Settle returns once the broker has taken in every acknowledgement. It handles a feed's in order, so it is enough
// to repeat the last and wait for the answer.
func (d *Desk) Settle(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, subject := range d.lastAck {
		if _, err := d.log.broker.conn.RequestWithContext(ctx, subject, []byte("+ACK")); err != nil {
			return explain(err)
		}
	}
	return nil
}

// A Feed hands out work, each piece to one dispatcher at a time. It is for one goroutine.
type Feed struct {
	desk     *Desk
	stream   *stream
	config   jetstream.ConsumerConfig
	consumer jetstream.Consumer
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
			works <- f.hold(msg, asked)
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

func (f *Feed) hold(msg jetstream.Msg, asked time.Time) *Work {
	// The broker's clock began no earlier than the request. If this process was frozen meanwhile, it cannot know more.
	w := &Work{feed: f, msg: msg, renewed: asked}
	if now := time.Now(); now.Sub(asked) < takeWait {
		w.renewed = now
	}
	f.desk.mu.Lock()
	defer f.desk.mu.Unlock()
	f.desk.held[w] = struct{}{}
	return w
}

// Work is one message of a feed: an entry with all its deliveries, or one ticket.
type Work struct {
	feed    *Feed
	msg     jetstream.Msg
	renewed time.Time // Guarded by the desk.
}

// A Load is what a piece of work holds.
type Load struct {
	Tickets []*stored.Ticket
	// Event is the tickets' event, and Owner its tenant, if the work came with it.
	Event *stored.Event
	Owner id.UID
}

// Open decodes the work. It leaves out ordered deliveries, which come through their lanes. The load is empty if the
// tenant is gone, or the message cannot be decoded and has been set aside.
func (w *Work) Open(ctx context.Context) (Load, error) {
	meta, err := w.msg.Metadata()
	if err != nil {
		return Load{}, err
	}
	load, err := w.decode(ctx, meta.Sequence.Stream)
	switch {
	case errors.Is(err, ErrUnreadable):
		return Load{}, w.feed.desk.log.broker.putAside(ctx, w.feed.stream, meta.Sequence.Stream, w.msg.Data(), err)
	case errors.Is(err, ErrTenantGone):
		return Load{}, nil
	}
	return load, err
}

func (w *Work) decode(ctx context.Context, seq uint64) (Load, error) {
	log := w.feed.desk.log
	if w.feed.stream != log.broker.events {
		ticket, err := decodeTicket(w.msg.Data())
		return Load{Tickets: []*stored.Ticket{ticket}}, err
	}
	tenant, entry, err := log.openEntry(ctx, w.msg.Subject(), w.msg.Data())
	if err != nil {
		return Load{}, err
	}
	return Load{Tickets: ticketsOf(tenant, seq, entry, false), Event: entry.GetEvent(), Owner: tenant}, nil
}

func decodeTicket(data []byte) (*stored.Ticket, error) {
	ticket := &stored.Ticket{}
	if err := proto.Unmarshal(data, ticket); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnreadable, err)
	}
	if id.FromBytes(ticket.GetDelivery()).IsZero() || id.FromBytes(ticket.GetEvent()).IsZero() {
		return nil, fmt.Errorf("%w: the ticket names no delivery", ErrUnreadable)
	}
	return ticket, nil
}

// Lapsed reports whether the broker may have given the work to another, because this process was frozen or cut off.
func (w *Work) Lapsed() bool {
	desk := w.feed.desk
	desk.mu.Lock()
	defer desk.mu.Unlock()
	return time.Since(w.renewed) >= desk.log.broker.config.Takeover
}

// Finish acknowledges the work. On a work queue that is a delete, and Finish waits for it, so that deletes cannot pile
// up until they are late.
func (w *Work) Finish(ctx context.Context) error {
	desk := w.feed.desk
	if w.feed.stream != desk.log.broker.events {
		w.forget()
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		err := w.msg.DoubleAck(ctx)
		if err != nil && w.Lapsed() {
			return nil // It has been given out again, perhaps by a consumer that knows nothing of this one.
		}
		return explain(err)
	}
	err := desk.log.broker.conn.Publish(w.msg.Reply(), nil)
	desk.mu.Lock()
	defer desk.mu.Unlock()
	delete(desk.held, w)
	desk.lastAck[w.feed] = w.msg.Reply()
	return explain(err)
}

// Release hands the work back, to be given out again in a moment. The broker stores a refusal only if it has a delay,
// and without one would wait for the takeover time after a restart.
func (w *Work) Release() {
	if w.forget(); !w.Lapsed() {
		_ = w.msg.NakWithDelay(time.Millisecond) // If that is lost, the work comes back after the takeover time.
	}
}

func (w *Work) forget() {
	w.feed.desk.mu.Lock()
	defer w.feed.desk.mu.Unlock()
	delete(w.feed.desk.held, w)
}
