package queue

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
)

// Shared names one of the queues that all dispatchers pull from. Apart from the two retry queues, each corresponds to
// an eventlog.Class.
type Shared string

const (
	// DueRetries holds the singly scheduled deliveries whose time has come.
	DueRetries Shared = "due"
	// DueBatches holds the due batches that mix the retries of several tenants.
	DueBatches Shared = "due-batches"
)

// HoldsRetries reports whether the queue's deliveries were scheduled, as opposed to coming from EVENTS.
func (s Shared) HoldsRetries() bool { return s == DueRetries || s == DueBatches }

// SharedQueues lists the shared queues.
func SharedQueues() []Shared {
	queues := []Shared{Shared(eventlog.Live)}
	for n := range eventlog.BulkQueues {
		queues = append(queues, Shared(eventlog.Bulk(n)))
	}
	return append(queues, DueRetries, DueBatches)
}

// maxUncertain is far more deliveries than one consumer receives between two saves of its state.
const maxUncertain = 8192

// fetchWait is how long Fetch waits for messages. A dispatcher that is stopping may receive messages for this long.
const fetchWait = time.Second

// sharedConfig returns the stream and the consumer configuration of a shared queue.
func (q *Queues) sharedConfig(name Shared) (*broker.Stream, jetstream.ConsumerConfig) {
	if name == DueBatches {
		return q.laneConfig(retryLane(allTenants))
	}
	config := q.consumerConfig(broker.SharedQueuePrefix+string(name), broker.EventsPrefix+string(name)+".>")
	if name == DueRetries {
		config.FilterSubject = broker.DueSubject
		return q.broker.Retries, config
	}
	return q.broker.Events, config
}

func (q *Queues) consumerConfig(name, filter string) jetstream.ConsumerConfig {
	return jetstream.ConsumerConfig{
		Durable: name, FilterSubject: filter, AckPolicy: jetstream.AckExplicitPolicy, AckWait: q.broker.AckWait(),
		// Each dispatcher limits what it fetches. With a limit here, the requests that are in flight to one endpoint
		// could block the deliveries to all others.
		MaxAckPending: -1,
	}
}

// Consumer fetches messages from one queue. JetStream gives each message to one dispatcher at a time. A Consumer is
// not safe for concurrent use.
type Consumer struct {
	tracker *InFlightTracker
	stream  *broker.Stream
	config  jetstream.ConsumerConfig
	handle  jetstream.Consumer // Nil until the consumer has been looked up or created.
	// pendingDeletes counts this consumer's messages that have been processed but not yet deleted.
	pendingDeletes atomic.Int64

	// JetStream saves a consumer's state only about ten times a second. After a crash of the server, or when an idle
	// consumer was deleted, it can therefore send a message again as if for the first time. That can affect only the
	// first uncertainLeft deliveries that were stored before uncertainBefore, which is a time on the server's clock.
	uncertainBefore time.Time
	uncertainLeft   int64
	connectedAt     time.Time // Identifies the connection on which handle was looked up.
}

// SharedConsumer returns a consumer of a shared queue.
func (t *InFlightTracker) SharedConsumer(name Shared) *Consumer {
	stream, config := t.queues.sharedConfig(name)
	return &Consumer{tracker: t, stream: stream, config: config}
}

// open looks the durable consumer up, and creates or updates it if necessary.
func (c *Consumer) open(ctx context.Context) error {
	connectedAt, requestedAt := c.tracker.connectedAt(), time.Now()
	if c.handle != nil && c.connectedAt.Equal(connectedAt) {
		return nil
	}
	handle, err := c.stream.Consumer(ctx, c.config.Durable)
	outdated := err == nil && handle.CachedInfo().Config.AckWait != c.config.AckWait
	if outdated { // A restored consumer has a start sequence, which an update must not change.
		have := handle.CachedInfo().Config
		c.config.DeliverPolicy, c.config.OptStartSeq = have.DeliverPolicy, have.OptStartSeq
	}
	if outdated || errors.Is(err, jetstream.ErrConsumerNotFound) {
		handle, err = c.stream.CreateOrUpdateConsumer(ctx, c.config)
	}
	if err != nil {
		return broker.ClassifyError(err)
	}
	// The server stamped its response after requestedAt, so the cut-off is never earlier than the connection.
	info := handle.CachedInfo()
	c.handle, c.connectedAt, c.uncertainLeft = handle, connectedAt, maxUncertain
	c.uncertainBefore = slices.MaxFunc([]time.Time{
		info.TimeStamp.Add(-requestedAt.Sub(connectedAt)), info.Created.Add(-laneInactiveThreshold / 2),
	}, time.Time.Compare)
	return nil
}

// Fetch waits about a second for up to n messages, calls handle for each one as it arrives, and returns their number.
// handle must make sure that Ack or Nak is eventually called on the message.
func (c *Consumer) Fetch(ctx context.Context, n int, handle func(*Message)) (int, error) {
	if err := c.open(ctx); err != nil {
		return 0, err
	}
	for c.pendingDeletes.Load() > maxPendingDeletes {
		if !broker.Sleep(ctx, 5*time.Millisecond) {
			return 0, ctx.Err()
		}
	}
	requestedAt := time.Now()
	batch, err := c.handle.Fetch(broker.LimitPull(c.handle, n), jetstream.FetchMaxWait(fetchWait))
	if err != nil {
		return 0, broker.ClassifyError(err)
	}
	// A separate goroutine tracks each message as soon as it arrives, so that its deadline is extended however long
	// handle takes for the messages before it.
	messages := make(chan *Message, n)
	go func() {
		defer close(messages)
		for msg := range batch.Messages() {
			if m := c.receive(msg, requestedAt); m != nil {
				messages <- m
			}
		}
	}()
	fetched := 0
	for m := range messages {
		handle(m)
		fetched++
	}
	// A pull request to a consumer that has been deleted may simply time out. So after an error or an overlong
	// silence, the next Fetch looks the consumer up again.
	err = batch.Error()
	if err != nil || fetched == 0 && time.Since(requestedAt) > fetchWait*3/2 {
		c.handle = nil
	}
	return fetched, broker.ClassifyError(err)
}

// receive starts tracking a message. It returns nil for a copy of a message that this dispatcher is still processing
// or has acknowledged late. JetStream sends such copies when it falls behind with deadline extensions.
func (c *Consumer) receive(msg jetstream.Msg, requestedAt time.Time) *Message {
	meta, err := msg.Metadata()
	if err != nil {
		return nil // The message did not come from a consumer.
	}
	m := &Message{
		consumer: c, subject: msg.Subject(), reply: msg.Reply(), data: msg.Data(),
		id:          messageID{c.stream, meta.Sequence.Stream, meta.Timestamp.UnixNano()},
		requestedAt: requestedAt, extendedAt: requestedAt,
	}
	reconnected := !c.tracker.connectedAt().Equal(c.connectedAt)
	m.maybeRedelivered = meta.NumDelivered > 1 || reconnected ||
		c.uncertainLeft > 0 && meta.Timestamp.Before(c.uncertainBefore)
	c.uncertainLeft--
	if m.isBatch() {
		c.uncertainLeft -= batchSize(m.subject) - 1
	}
	// The ack wait normally began just now. If the process was frozen after it sent the request, the wait may have
	// begun at any time since then.
	if now := time.Now(); now.Sub(requestedAt) < fetchWait {
		m.extendedAt = now
	}
	result := c.tracker.track(m)
	if result == alreadyAcked {
		_ = msg.Ack() // The first acknowledgement may have been lost. If this one is too, another copy will come.
	}
	if result != newMessage {
		return nil
	}
	return m
}
