package broker

import (
	"context"
	"errors"
	"hash/fnv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// laneLinger is how long a lane's consumer outlasts its last use.
const laneLinger = time.Minute

// A LaneKind says whose deliveries a lane holds.
type LaneKind string

// The kinds.
const (
	OfEndpoint LaneKind = "endpoint"
	OfHost     LaneKind = "host"    // Of one tenant's endpoints on one host and port.
	InOrder    LaneKind = "ordered" // Of an ordered endpoint. It hands out one ticket at a time.
)

// A Lane is a queue of tickets that wait for the same thing. It exists while it holds any.
type Lane struct {
	Kind   LaneKind
	tenant id.UID
	of     id.UID
}

// EndpointLane is where a ticket waits for its endpoint.
func EndpointLane(ticket *storedpb.QueuedDelivery) Lane {
	lane := Lane{OfEndpoint, id.UID(ticket.GetTenant()), id.UID(ticket.GetEndpoint())}
	if ticket.GetOrdered() {
		lane.Kind = InOrder
	}
	return lane
}

// HostLane is where a ticket waits for its host.
func HostLane(ticket *storedpb.QueuedDelivery, host string) Lane {
	hash := fnv.New64a()
	hash.Write([]byte(host))
	return Lane{OfHost, id.UID(ticket.GetTenant()), id.UID(hash.Sum64())}
}

func (l Lane) subject() string {
	return lanesSubject + string(l.Kind) + "." + l.tenant.String() + "." + l.of.String()
}

func parseLane(subject string) (Lane, bool) {
	kind, _, _ := strings.Cut(strings.TrimPrefix(subject, lanesSubject), ".")
	lane := Lane{LaneKind(kind), tenantIn(subject, 3), tenantIn(subject, 4)}
	return lane, lane.subject() == subject
}

// Sideline adds one of the work's tickets to the end of a lane, and gives its sequence there. Repeating it for the
// same lane, after an answer that came too late, does not add a second.
func (w *Work) Sideline(ctx context.Context, lane Lane, ticket *storedpb.QueuedDelivery) (uint64, error) {
	subject := lane.subject()
	move := Digest(w.origin.String(), string(ticket.GetDelivery()), subject)
	return w.feed.desk.log.broker.lanes.put(ctx, subject, nats.Header{jetstream.MsgIDHeader: {move}}, ticket)
}

// Sidelined reports whether the ticket at seq is still in its lane.
func (b *Broker) Sidelined(ctx context.Context, seq uint64) (bool, error) {
	_, err := b.lanes.GetMsg(ctx, seq)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return false, nil
	}
	return err == nil, explain(err)
}

// Withdraw takes the ticket at seq out of its lane.
func (b *Broker) Withdraw(ctx context.Context, seq uint64) error {
	err := b.lanes.DeleteMsg(ctx, seq)
	if err != nil {
		if there, again := b.Sidelined(ctx, seq); again == nil && !there {
			return nil
		}
	}
	return explain(err)
}

// Lanes lists those that hold tickets.
func (b *Broker) Lanes(ctx context.Context) ([]Lane, error) {
	info, err := b.lanes.Info(ctx, jetstream.WithSubjectFilter(lanesSubject+"*.*.*"))
	if err != nil {
		return nil, explain(err)
	}
	var lanes []Lane
	for subject := range info.State.Subjects {
		if lane, ok := parseLane(subject); ok {
			lanes = append(lanes, lane)
		}
	}
	return lanes, nil
}

// TellOfLane lets every dispatcher know of a lane sooner than Lanes would. Word may get lost.
func (b *Broker) TellOfLane(lane Lane) { _ = b.conn.Publish(openedSubject, []byte(lane.subject())) }

// HearOfLanes calls heard for each TellOfLane, until ctx ends.
func (b *Broker) HearOfLanes(ctx context.Context, heard func(Lane)) error {
	subscription, err := b.conn.Subscribe(openedSubject, func(msg *nats.Msg) {
		if lane, ok := parseLane(string(msg.Data)); ok {
			heard(lane)
		}
	})
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = subscription.Unsubscribe() }) // It fails only on a closed connection.
	return nil
}

// Lane is the feed of a lane. LANES forgets what is acknowledged, so a consumer that the broker removed for being
// idle is simply created again, and begins at the first ticket that is left.
func (d *Desk) Lane(lane Lane) *Feed {
	b := d.log.broker
	config := b.consumer(strings.ReplaceAll(strings.TrimPrefix(lane.subject(), lanesSubject), ".", "-"), lane.subject())
	config.InactiveThreshold = laneLinger
	if lane.Kind == InOrder {
		config.MaxAckPending = 1
	}
	return &Feed{desk: d, stream: b.lanes, config: config}
}
