package queue

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
)

// maxPendingDeletes limits the acknowledgements on work queues that JetStream has not confirmed yet. Each of them is a
// delete with an fsync, so they can fall behind the deliveries, and a late one would cause a redelivery.
const maxPendingDeletes = 128

// ackedMemory is how long a late acknowledgement is remembered, in multiples of the ack wait.
const ackedMemory = 4

// InFlightTracker tracks the messages that one dispatcher has fetched but not yet acknowledged. It extends their ack
// deadlines so that JetStream does not redeliver them to another dispatcher. It also recognises a redelivered copy of a
// message that this dispatcher is still processing or has just finished.
type InFlightTracker struct {
	queues  *Queues
	ackWait time.Duration
	deletes chan struct{} // A semaphore of maxPendingDeletes.

	mu       sync.Mutex
	inFlight map[messageID]*Message
	// acked holds the time at which each message was acknowledged, for as long as a copy of it may still arrive.
	acked map[messageID]time.Time
	// lastAck holds the reply subject of the latest acknowledgement on each consumer of EVENTS.
	lastAck map[*Consumer]string
	// connected is when the tracker first saw the current connection, and reconnects identifies that connection.
	connected  time.Time
	reconnects uint64
}

// NewInFlightTracker returns a tracker that runs until the broker is closed.
func NewInFlightTracker(q *Queues) *InFlightTracker {
	t := &InFlightTracker{
		queues: q, ackWait: q.broker.AckWait(), deletes: make(chan struct{}, maxPendingDeletes),
		inFlight: map[messageID]*Message{}, acked: map[messageID]time.Time{}, lastAck: map[*Consumer]string{},
	}
	q.broker.Go(func(ctx context.Context) {
		interval := t.ackWait / 5
		for broker.Sleep(ctx, interval) {
			t.extendDeadlines(interval)
			t.forgetOldAcks(time.Now())
		}
	})
	return t
}

// connectedAt returns a time that is no earlier than the start of the current connection to the server.
func (t *InFlightTracker) connectedAt() time.Time {
	reconnects := t.queues.broker.Conn.Stats().Reconnects
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.connected.IsZero() || reconnects > t.reconnects {
		t.connected, t.reconnects = time.Now(), reconnects
	}
	return t.connected
}

// trackResult says whether the tracker has seen a message before.
type trackResult int

const (
	newMessage trackResult = iota
	alreadyInFlight
	alreadyAcked
)

// track starts tracking m, unless it is a copy of a known message. If the ack deadline of the earlier copy has passed,
// m replaces it, because another dispatcher may have processed the message in between.
func (t *InFlightTracker) track(m *Message) trackResult {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, found := t.acked[m.id]; found {
		return alreadyAcked
	}
	if first := t.inFlight[m.id]; first != nil && time.Since(first.extendedAt) < t.ackWait {
		if m.extendedAt.After(first.extendedAt) {
			first.extendedAt = m.extendedAt // JetStream restarted the ack wait when it sent the copy.
		}
		return alreadyInFlight
	}
	t.inFlight[m.id] = m
	return newMessage
}

// untrack stops extending m's deadline.
func (t *InFlightTracker) untrack(m *Message) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.inFlight[m.id] == m {
		delete(t.inFlight, m.id)
	}
}

// beginAck untracks m, and remembers it so that a copy that arrives later is not processed again.
func (t *InFlightTracker) beginAck(m *Message) {
	t.mu.Lock()
	t.acked[m.id] = time.Now()
	t.mu.Unlock()
	t.untrack(m)
}

// endAck forgets m, unless it was fetched so long ago that a copy may be on its way. Remembering every message would
// take memory in proportion to the rate of events.
func (t *InFlightTracker) endAck(m *Message) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(m.requestedAt) < t.ackWait {
		delete(t.acked, m.id)
	}
	if m.fromEvents() {
		t.lastAck[m.consumer] = m.reply
	}
}

func (t *InFlightTracker) forgetOldAcks(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.acked, func(_ messageID, at time.Time) bool { return now.Sub(at) > ackedMemory*t.ackWait })
}

// extendDeadlines reports progress on each message that was last extended at least minAge ago. It skips a message
// whose deadline has passed, because that message may belong to another dispatcher by now.
func (t *InFlightTracker) extendDeadlines(minAge time.Duration) {
	now := time.Now()
	var due []*Message
	t.mu.Lock()
	for _, m := range t.inFlight {
		if age := now.Sub(m.extendedAt); age >= minAge && age < t.ackWait {
			due = append(due, m)
		}
	}
	t.mu.Unlock()
	for _, m := range due {
		if err := m.respond("+WPI"); err == nil {
			t.mu.Lock()
			m.extendedAt = now
			t.mu.Unlock()
		}
	}
}

// Flush returns once JetStream has processed every acknowledgement that was sent so far. JetStream processes a
// consumer's acknowledgements in order, so it is enough to repeat the last one and wait for the response.
func (t *InFlightTracker) Flush(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, broker.RequestTimeout)
	defer cancel()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, subject := range t.lastAck {
		if _, err := t.queues.broker.Conn.RequestWithContext(ctx, subject, []byte("+ACK")); err != nil {
			return broker.ClassifyError(err)
		}
	}
	return nil
}
