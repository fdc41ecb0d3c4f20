package queue

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// Instead of sending a delivery to a polling endpoint, a dispatcher adds it to that endpoint's poll lane. Ingest
// fetches from the lane on behalf of the pollers. A lease is a negative acknowledgement with a delay, so it needs no
// state in ingest. Each message's subject ends with its delivery's id, so any replica can find and remove it.

const (
	// MaxLease is the longest time for which a delivery can be hidden from other pollers.
	MaxLease = time.Hour
	// pollInactiveThreshold outlasts every lease, because the leases are lost with the consumer.
	pollInactiveThreshold = MaxLease + laneInactiveThreshold
	// maxWaitingPolls replaces JetStream's default of 512 waiting fetches, which is less than one ingest replica admits.
	maxWaitingPolls = 100_000
)

// PollLane returns the lane of a polling endpoint. Dispatchers read it only when it is announced, which is meant for
// an endpoint that no longer polls.
func PollLane(tenant, endpoint id.UID) Lane {
	return Lane{Kind: KindPoll, tenant: tenant, target: endpoint}
}

func offerSubject(d *storedpb.QueuedDelivery) string {
	lane := PollLane(id.UID(d.GetTenant()), id.UID(d.GetEndpoint()))
	return lane.subject() + "." + id.FromBytes(d.GetDelivery()).String()
}

// Offer adds d to its endpoint's poll lane. from is the message that d came in. JetStream removes the entry after the
// retention, in case nobody ever polls.
func (q *Queues) Offer(ctx context.Context, d *storedpb.QueuedDelivery, from *Message) error {
	subject := offerSubject(d)
	header := handOffHeader(subject, d, from)
	header.Set(jetstream.MsgTTLHeader, max(q.broker.Retention(), time.Minute).String())
	_, err := put(ctx, q.broker.Lanes, subject, header, d)
	return err
}

// Offers returns a delivery's entries in its endpoint's poll lane. A manual retry or a recovery can add a second one.
// Only the ids of d are used.
func (q *Queues) Offers(ctx context.Context, d *storedpb.QueuedDelivery) ([]Entry, error) {
	return q.AllAfter(ctx, Position{subject: offerSubject(d)}, broker.MaxBatch)
}

// Withdraw removes a delivery from its endpoint's poll lane. Only the ids of d are used.
func (q *Queues) Withdraw(ctx context.Context, d *storedpb.QueuedDelivery) error {
	entries, err := q.Offers(ctx, d)
	for _, entry := range entries {
		err = errors.Join(err, q.Remove(ctx, entry.Position))
	}
	return err
}

// HasOffers reports whether an endpoint's poll lane has any entry.
func (q *Queues) HasOffers(ctx context.Context, tenant, endpoint id.UID) (bool, error) {
	return q.hasEntries(ctx, PollLane(tenant, endpoint))
}

// A Poller fetches from one poll lane. JetStream gives each entry to one Poller at a time.
type Poller struct {
	queues   *Queues
	consumer jetstream.Consumer
}

// Poller returns a Poller for an endpoint. It needs no closing.
func (q *Queues) Poller(ctx context.Context, tenant, endpoint id.UID) (*Poller, error) {
	stream, config := q.laneConfig(PollLane(tenant, endpoint))
	config.InactiveThreshold = pollInactiveThreshold
	consumer, err := stream.Consumer(ctx, config.Durable)
	if errors.Is(err, jetstream.ErrConsumerNotFound) {
		consumer, err = stream.CreateOrUpdateConsumer(ctx, config)
	}
	if err != nil {
		return nil, broker.ClassifyError(err)
	}
	return &Poller{q, consumer}, nil
}

// Polled is an entry that a Poller has fetched. Unless it is leased or removed, it comes again after the ack wait.
type Polled struct {
	Entry
	// EarlierFetches is how often the entry has been fetched before.
	EarlierFetches uint64
	respond        func(ack string) error
}

// Next returns the next entry, or broker.ErrNotFound if there is none within the wait, which may be 0.
func (p *Poller) Next(ctx context.Context, wait time.Duration) (*Polled, error) {
	var batch jetstream.MessageBatch
	var err error
	if wait > 0 {
		batch, err = p.consumer.Fetch(1, jetstream.FetchMaxWait(wait))
	} else {
		batch, err = p.consumer.FetchNoWait(1)
	}
	if err != nil {
		return nil, broker.ClassifyError(err)
	}
	msg, received := <-batch.Messages()
	if !received && batch.Error() != nil {
		return nil, broker.ClassifyError(batch.Error())
	}
	if !received {
		return nil, broker.ErrNotFound
	}
	meta, err := msg.Metadata()
	if err != nil {
		return nil, fmt.Errorf("read the metadata of a message: %w", err)
	}
	at := Position{msg.Subject(), meta.Sequence.Stream}
	d, decodeErr := decodeDelivery(msg.Data())
	if decodeErr == nil {
		respond := func(ack string) error {
			return broker.ClassifyError(p.queues.broker.Conn.Publish(msg.Reply(), []byte(ack)))
		}
		return &Polled{Entry{at, d}, meta.NumDelivered - 1, respond}, nil
	}
	if err := p.queues.broker.Lanes.SetAside(ctx, at.seq, msg.Data(), decodeErr); err != nil {
		return nil, err
	}
	if err := p.queues.Remove(ctx, at); err != nil {
		return nil, err
	}
	return p.Next(ctx, 0)
}

// Lease makes the entry available again after a delay. A later call replaces the delay.
func (p *Polled) Lease(delay time.Duration) error {
	// The client's NakWithDelay can be called only once for a message.
	return p.respond(fmt.Sprintf(`-NAK {"delay": %d}`, max(delay, time.Millisecond)))
}
