package broker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// Work is one message of a feed: an entry with all its deliveries, or one ticket.
type Work struct {
	feed    *Feed
	msg     jetstream.Msg
	origin  origin
	asked   time.Time // The broker's takeover time began no earlier.
	renewed time.Time // Guarded by the desk.
}

// An origin names a stored message, however often that is handed out. Its time tells it from one that has the same
// sequence after a restore.
type origin struct {
	stream *stream
	seq    uint64
	time   int64
}

func (o origin) String() string { return fmt.Sprintf("%s/%d/%d", o.stream.name, o.seq, o.time) }

// A Load is what a piece of work holds.
type Load struct {
	Tickets []*storedpb.QueuedDelivery
	// Event is the tickets' event, and Owner its tenant, if the work came with it.
	Event *storedpb.Event
	Owner id.UID
}

// Open decodes the work. It leaves out ordered deliveries, which come through their lanes. The load is empty if the
// tenant is gone, or the message cannot be decoded and has been set aside.
func (w *Work) Open(ctx context.Context) (Load, error) {
	load, err := w.decode(ctx)
	switch {
	case errors.Is(err, ErrUnreadable):
		return Load{}, w.feed.desk.log.broker.putAside(ctx, w.feed.stream, w.origin.seq, w.msg.Data(), err)
	case errors.Is(err, ErrTenantDeleted):
		return Load{}, nil
	}
	return load, err
}

func (w *Work) decode(ctx context.Context) (Load, error) {
	log := w.feed.desk.log
	if w.feed.stream != log.broker.events {
		ticket, err := decodeTicket(w.msg.Data())
		return Load{Tickets: []*storedpb.QueuedDelivery{ticket}}, err
	}
	tenant, entry, err := log.openEntry(ctx, w.msg.Subject(), w.msg.Data())
	if err != nil {
		return Load{}, err
	}
	return Load{Tickets: ticketsOf(tenant, w.origin.seq, entry, false), Event: entry.GetEvent(), Owner: tenant}, nil
}

func decodeTicket(data []byte) (*storedpb.QueuedDelivery, error) {
	ticket := &storedpb.QueuedDelivery{}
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
	return time.Since(w.renewed) >= desk.takeover
}

// Finish acknowledges the work. On a work queue that is a delete, and Finish waits for it.
func (w *Work) Finish(ctx context.Context) error {
	desk := w.feed.desk
	if w.feed.stream != desk.log.broker.events {
		return w.delete(ctx)
	}
	desk.retire(w)
	err := desk.log.broker.conn.Publish(w.msg.Reply(), nil)
	if err == nil {
		desk.acknowledged(w)
	}
	return explain(err)
}

func (w *Work) delete(ctx context.Context) error {
	w.feed.finishing.Add(1)
	defer w.feed.finishing.Add(-1)
	w.feed.desk.deleting <- struct{}{} // The work is still in hand while it waits here.
	defer func() { <-w.feed.desk.deleting }()
	w.feed.desk.retire(w)
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	err := w.msg.DoubleAck(ctx)
	if err == nil {
		w.feed.desk.acknowledged(w)
	} else if w.Lapsed() {
		return nil // It has been given out again, perhaps by a consumer that knows nothing of this one.
	}
	return explain(err)
}

// Release hands the work back, to be given out again in a moment. The broker stores a refusal only if it has a delay,
// and without one would wait for the takeover time after a restart.
func (w *Work) Release() {
	if w.feed.desk.drop(w); !w.Lapsed() {
		_ = w.msg.NakWithDelay(time.Millisecond) // If that is lost, the work comes back after the takeover time.
	}
}
