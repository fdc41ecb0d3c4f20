package queue

import (
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker/brokertest"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

func newQueues(t *testing.T) *Queues {
	b := brokertest.Start(t)
	return New(b, brokertest.Log(t, b))
}

// liveConsumer appends n entries to the live queue, and returns a consumer of that queue.
func liveConsumer(t *testing.T, q *Queues, n int) *Consumer {
	for range n {
		_, err := q.log.Append(t.Context(), id.NewUID(), eventlog.Live, "", &storedpb.Entry{}).Wait(t.Context())
		require.NoError(t, err)
	}
	return NewInFlightTracker(q).SharedConsumer(Shared(eventlog.Live))
}

// fetchOne waits for the consumer's next message.
func fetchOne(t *testing.T, c *Consumer) (message *Message) {
	t.Helper()
	require.Eventually(t, func() bool {
		_, err := c.Fetch(t.Context(), 1, func(m *Message) { message = m })
		return err == nil && message != nil
	}, time.Minute, time.Millisecond)
	return message
}

// A message that is not tracked does not have its deadline extended, and would be redelivered.
func TestMessagesAreTrackedBeforeTheyAreHandled(t *testing.T) {
	t.Parallel()
	const n = 5
	c := liveConsumer(t, newQueues(t), n)
	_, err := c.Fetch(t.Context(), n, func(*Message) {
		require.Eventually(t, func() bool {
			c.tracker.mu.Lock()
			defer c.tracker.mu.Unlock()
			return len(c.tracker.inFlight) == n
		}, time.Minute, time.Millisecond)
	})
	require.NoError(t, err)
}

// loseAcks makes the message's acknowledgements go to a subscriber that only confirms them, instead of to JetStream.
func loseAcks(t *testing.T, m *Message) {
	m.reply = "nowhere"
	_, err := m.consumer.tracker.queues.broker.Conn.Subscribe(m.reply, func(ack *nats.Msg) { _ = ack.Respond(nil) })
	require.NoError(t, err)
}

// consumers returns a consumer with one message for each way in which messages are acknowledged.
func consumers() map[string]func(*testing.T) *Consumer {
	events := func(t *testing.T) *Consumer { return liveConsumer(t, newQueues(t), 1) }
	return map[string]func(*testing.T) *Consumer{"events": events, "a work queue": func(t *testing.T) *Consumer {
		c, d := events(t), &storedpb.QueuedDelivery{Tenant: 1, Endpoint: 2}
		event := fetchOne(t, c)
		_, err := c.tracker.queues.Enqueue(t.Context(), EndpointLane(d), d, event)
		require.NoError(t, err)
		require.NoError(t, event.Ack(t.Context()))
		return c.tracker.LaneConsumer(EndpointLane(d))
	}}
}

// backdate makes it seem that the message was fetched, and its deadline last extended, that much earlier.
func backdate(m *Message, by time.Duration) {
	m.consumer.tracker.mu.Lock()
	defer m.consumer.tracker.mu.Unlock()
	m.requestedAt, m.extendedAt = m.requestedAt.Add(-by), m.extendedAt.Add(-by)
}

// redeliver makes JetStream send a copy of the message with this reply subject, as it does when a deadline extension
// comes too late. It reports whether the consumer passed the copy to its handler.
func redeliver(t *testing.T, c *Consumer, reply string, unacknowledged int) (handled bool) {
	t.Helper()
	_, err := c.tracker.queues.broker.Conn.Request(reply, []byte("-NAK"), time.Minute)
	require.NoError(t, err)
	require.Eventually(t, func() bool {
		_, _ = c.Fetch(t.Context(), 1, func(*Message) { handled = true })
		consumer, err := c.stream.Consumer(t.Context(), c.config.Durable)
		return err == nil && consumer.CachedInfo().Delivered.Consumer == 2 &&
			consumer.CachedInfo().NumAckPending == unacknowledged
	}, time.Minute, time.Millisecond)
	return handled
}

func TestRedeliveredCopyIsNotProcessedAgain(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		meanwhile      func(*testing.T, *Message)
		again          bool
		unacknowledged int
	}{
		"in flight": {meanwhile: func(*testing.T, *Message) {}, unacknowledged: 1},
		"acknowledged late": {meanwhile: func(t *testing.T, m *Message) {
			backdate(m, m.consumer.tracker.ackWait)
			require.NoError(t, m.Ack(t.Context()))
		}},
		"past its deadline": {
			meanwhile: func(_ *testing.T, m *Message) { backdate(m, m.consumer.tracker.ackWait) },
			again:     true, unacknowledged: 1,
		},
		"after a nak": {meanwhile: func(_ *testing.T, m *Message) { m.Nak() }, again: true, unacknowledged: 1},
	} {
		for kind, open := range consumers() {
			t.Run(name+" from "+kind, func(t *testing.T) {
				t.Parallel()
				c := open(t)
				first := fetchOne(t, c)
				reply := first.reply
				loseAcks(t, first)
				tt.meanwhile(t, first)
				require.Equal(t, tt.again, redeliver(t, c, reply, tt.unacknowledged))
			})
		}
	}
}

// Otherwise the dispatcher could drop the first copy as overdue, while JetStream waits a whole ack wait for the second.
func TestRedeliveredCopyExtendsTheDeadline(t *testing.T) {
	t.Parallel()
	c := consumers()["events"](t)
	first := fetchOne(t, c)
	backdate(first, c.tracker.ackWait/2)
	require.False(t, redeliver(t, c, first.reply, 1))
	backdate(first, c.tracker.ackWait/2)
	require.False(t, first.AckDeadlinePassed())
}

func TestTrackerForgetsAcknowledgedMessages(t *testing.T) {
	t.Parallel()
	for kind, open := range consumers() {
		t.Run("in time, from "+kind, func(t *testing.T) {
			c := open(t)
			require.NoError(t, fetchOne(t, c).Ack(t.Context()))
			require.Empty(t, c.tracker.inFlight)
			require.Empty(t, c.tracker.acked)
		})
	}
	t.Run("late", func(t *testing.T) {
		c := consumers()["events"](t)
		m, tracker := fetchOne(t, c), c.tracker
		backdate(m, tracker.ackWait)
		require.NoError(t, m.Ack(t.Context()))
		tracker.forgetOldAcks(time.Now())
		require.Len(t, tracker.acked, 1)
		tracker.forgetOldAcks(time.Now().Add((ackedMemory + 1) * tracker.ackWait))
		require.Empty(t, tracker.acked)
	})
}
