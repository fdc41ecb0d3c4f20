package queue

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// Message is a fetched message: an entry of EVENTS with all of its deliveries, one queued delivery, or a batch.
type Message struct {
	consumer       *Consumer
	id             messageID
	subject, reply string
	// data is dropped by the first successful Decode, so that a body is not held both encrypted and decrypted. That is
	// why Message does not keep the client's jetstream.Msg, and sends the acknowledgements itself.
	data             []byte
	maybeRedelivered bool
	// requestedAt is when the pull request was sent. The ack wait cannot have begun earlier.
	requestedAt time.Time
	// extendedAt is when the current ack wait began. The tracker's mutex guards it.
	extendedAt time.Time
}

// messageID identifies a stored message across redeliveries. The time at which it was stored distinguishes it from a
// message that has the same sequence after the stream was restored.
type messageID struct {
	stream *broker.Stream
	seq    uint64
	time   int64
}

func (m messageID) String() string { return fmt.Sprintf("%s/%d/%d", m.stream.Name, m.seq, m.time) }

// Content is a decoded message.
type Content struct {
	Deliveries []*storedpb.QueuedDelivery
	// Event is the event of all the deliveries and Owner is its tenant, if the message contains the event.
	Event *storedpb.Event
	Owner id.UID
}

func (m *Message) fromEvents() bool { return m.id.stream == m.consumer.tracker.queues.broker.Events }

func (m *Message) isBatch() bool { return m.id.stream == m.consumer.tracker.queues.broker.Batches }

// MaybeRedelivered reports whether a dispatcher may have begun to process this message before, and then crashed.
func (m *Message) MaybeRedelivered() bool { return m.maybeRedelivered }

// Position returns the place in its lane of a message that came from the front part of one.
func (m *Message) Position() Position { return Position{m.subject, m.id.seq} }

// Location returns where the message is stored.
func (m *Message) Location() *storedpb.MessageLocation {
	return &storedpb.MessageLocation{Stream: m.id.stream.Name, Seq: m.id.seq}
}

// Fingerprint returns a number that is the same for every redelivery of the message.
func (m *Message) Fingerprint() uint64 { return xxhash.Sum64String(m.id.String()) }

// respond sends an acknowledgement of the given type, without waiting for a confirmation.
func (m *Message) respond(ackType string) error {
	return m.consumer.tracker.queues.broker.Conn.Publish(m.reply, []byte(ackType))
}

// Decode returns the message's deliveries, once. It leaves out an entry's ordered deliveries, which reach the
// dispatcher through their lanes. The content is empty if the tenant has been deleted, or if the message could not be
// decoded and has been set aside.
func (m *Message) Decode(ctx context.Context) (Content, error) {
	content, err := m.decode(ctx)
	switch {
	case err == nil:
		m.data = nil
	case errors.Is(err, broker.ErrUnreadable):
		return Content{}, m.SetAside(ctx, err)
	case errors.Is(err, broker.ErrTenantDeleted):
		return Content{}, nil
	}
	return content, err
}

// SetAside keeps a copy of a message that cannot be processed. The caller must still acknowledge the message.
func (m *Message) SetAside(ctx context.Context, cause error) error {
	return m.id.stream.SetAside(ctx, m.id.seq, m.data, cause)
}

func (m *Message) decode(ctx context.Context) (Content, error) {
	if m.isBatch() {
		deliveries, err := decodeBatch(m.data)
		return Content{Deliveries: deliveries}, err
	}
	if !m.fromEvents() {
		d, err := decodeDelivery(m.data)
		return Content{Deliveries: []*storedpb.QueuedDelivery{d}}, err
	}
	tenant, entry, err := m.consumer.tracker.queues.log.DecodeEntry(ctx, m.subject, m.data)
	if err != nil {
		return Content{}, err
	}
	return Content{Deliveries: deliveriesOf(tenant, m.id.seq, entry, false), Event: entry.GetEvent(), Owner: tenant}, nil
}

func decodeDelivery(data []byte) (*storedpb.QueuedDelivery, error) {
	d := &storedpb.QueuedDelivery{}
	if err := proto.Unmarshal(data, d); err != nil {
		return nil, fmt.Errorf("%w: %w", broker.ErrUnreadable, err)
	}
	return d, checkDelivery(d)
}

func checkDelivery(d *storedpb.QueuedDelivery) error {
	if id.FromBytes(d.GetDelivery()).IsZero() || id.FromBytes(d.GetEvent()).IsZero() {
		return fmt.Errorf("%w: the delivery id or the event id is missing", broker.ErrUnreadable)
	}
	return nil
}

// AckDeadlinePassed reports whether JetStream may have redelivered the message to another dispatcher, because this
// process was frozen or disconnected for longer than the ack wait.
func (m *Message) AckDeadlinePassed() bool {
	t := m.consumer.tracker
	t.mu.Lock()
	defer t.mu.Unlock()
	return time.Since(m.extendedAt) >= t.ackWait
}

// Ack acknowledges the message. On a work queue that deletes the message, and Ack waits for the confirmation.
func (m *Message) Ack(ctx context.Context) error {
	if !m.fromEvents() {
		return m.ackAndWait(ctx)
	}
	t := m.consumer.tracker
	t.beginAck(m)
	if err := m.respond(""); err != nil {
		return broker.ClassifyError(err)
	}
	t.endAck(m)
	return nil
}

func (m *Message) ackAndWait(ctx context.Context) error {
	t := m.consumer.tracker
	m.consumer.pendingDeletes.Add(1)
	defer m.consumer.pendingDeletes.Add(-1)
	t.deletes <- struct{}{} // The message is still tracked, and its deadline extended, while it waits here.
	defer func() { <-t.deletes }()
	t.beginAck(m)
	ctx, cancel := context.WithTimeout(ctx, broker.RequestTimeout)
	defer cancel()
	_, err := t.queues.broker.Conn.RequestWithContext(ctx, m.reply, []byte("+ACK"))
	if err == nil {
		t.endAck(m)
	} else if m.AckDeadlinePassed() {
		return nil // Trying again is pointless: the message has been redelivered, perhaps by a recreated consumer.
	}
	return broker.ClassifyError(err)
}

// Nak asks JetStream to redeliver the message shortly. It uses a delay because JetStream persists only delayed naks.
// After a restart of the server, a message with a plain nak would not come back until the ack wait had passed.
func (m *Message) Nak() {
	m.consumer.tracker.untrack(m)
	if !m.AckDeadlinePassed() {
		_ = m.respond(`-NAK {"delay": 1000000}`) // If this is lost, the message comes back after the ack wait.
	}
}
