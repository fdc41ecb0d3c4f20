package queue

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// laneInactiveThreshold is how long JetStream keeps a lane's consumer after its last use.
const laneInactiveThreshold = time.Minute

// LaneKind says what the deliveries in a lane wait for.
type LaneKind string

const (
	// KindEndpoint lanes wait for one endpoint that is congested, paused or disabled.
	KindEndpoint LaneKind = "endpoint"
	// KindHost lanes wait for a host and port that several endpoints of one tenant share.
	KindHost LaneKind = "host"
	// KindOrdered lanes belong to an ordered endpoint, and deliver one message at a time.
	KindOrdered LaneKind = "ordered"
)

// Lane identifies a lane. A lane needs no setup: it exists for as long as its subject has messages.
type Lane struct {
	Kind   LaneKind
	tenant id.UID
	target id.UID // The endpoint's uid, or a hash of the host.
}

// EndpointLane returns the lane in which d waits for its endpoint.
func EndpointLane(d *storedpb.QueuedDelivery) Lane {
	lane := Lane{KindEndpoint, id.UID(d.GetTenant()), id.UID(d.GetEndpoint())}
	if d.GetOrdered() {
		lane.Kind = KindOrdered
	}
	return lane
}

// HostLane returns the lane in which d waits for its endpoint's host.
func HostLane(d *storedpb.QueuedDelivery, host string) Lane {
	hash := fnv.New64a()
	hash.Write([]byte(host))
	return Lane{KindHost, id.UID(d.GetTenant()), id.UID(hash.Sum64())}
}

func (l Lane) subject() string {
	return broker.LanesPrefix + string(l.Kind) + "." + l.tenant.String() + "." + l.target.String()
}

func parseLane(subject string) (Lane, bool) {
	kind, _, _ := strings.Cut(strings.TrimPrefix(subject, broker.LanesPrefix), ".")
	lane := Lane{LaneKind(kind), broker.UIDInSubject(subject, 3), broker.UIDInSubject(subject, 4)}
	return lane, lane.subject() == subject
}

// Enqueue adds d, which came in the message from, to the end of a lane, and returns its sequence in LANES. It is safe
// to call again after a timeout: the message id prevents a second copy.
func (q *Queues) Enqueue(ctx context.Context, lane Lane, d *storedpb.QueuedDelivery, from *Message) (uint64, error) {
	subject := lane.subject()
	msgID := broker.Digest(from.id.String(), string(d.GetDelivery()), subject)
	return put(ctx, q.broker.Lanes, subject, nats.Header{jetstream.MsgIDHeader: {msgID}}, d)
}

// InLane reports whether the message at seq is still in its lane.
func (q *Queues) InLane(ctx context.Context, seq uint64) (bool, error) {
	_, err := q.broker.Lanes.GetMsg(ctx, seq)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return false, nil
	}
	return err == nil, broker.ClassifyError(err)
}

// RemoveFromLane deletes the message at seq from its lane. It returns nil if the message is already gone.
func (q *Queues) RemoveFromLane(ctx context.Context, seq uint64) error {
	err := q.broker.Lanes.DeleteMsg(ctx, seq)
	if err != nil {
		if present, getErr := q.InLane(ctx, seq); getErr == nil && !present {
			return nil
		}
	}
	return broker.ClassifyError(err)
}

// Lanes lists the lanes that have messages.
func (q *Queues) Lanes(ctx context.Context) ([]Lane, error) {
	info, err := q.broker.Lanes.Info(ctx, jetstream.WithSubjectFilter(broker.LanesPrefix+"*.*.*"))
	if err != nil {
		return nil, broker.ClassifyError(err)
	}
	var lanes []Lane
	for subject := range info.State.Subjects {
		if lane, ok := parseLane(subject); ok {
			lanes = append(lanes, lane)
		}
	}
	return lanes, nil
}

// AnnounceLane tells all dispatchers about a lane, so that they need not wait for their next call of Lanes. The
// announcement may be lost.
func (q *Queues) AnnounceLane(lane Lane) {
	_ = q.broker.Conn.Publish(broker.LaneOpenedSubject, []byte(lane.subject()))
}

// WatchLanes calls announced for each lane that any dispatcher announces, until ctx ends. It does not block.
func (q *Queues) WatchLanes(ctx context.Context, announced func(Lane)) error {
	subscription, err := q.broker.Conn.Subscribe(broker.LaneOpenedSubject, func(msg *nats.Msg) {
		if lane, ok := parseLane(string(msg.Data)); ok {
			announced(lane)
		}
	})
	if err != nil {
		return fmt.Errorf("subscribe to lane announcements: %w", err)
	}
	context.AfterFunc(ctx, func() { _ = subscription.Unsubscribe() }) // This fails only on a closed connection.
	return nil
}

// LaneConsumer returns a consumer of a lane. JetStream deletes the consumer when it has been idle for a while. That
// loses nothing: LANES is a work queue, so a recreated consumer starts at the first unacknowledged message.
func (t *InFlightTracker) LaneConsumer(lane Lane) *Consumer {
	name := strings.ReplaceAll(strings.TrimPrefix(lane.subject(), broker.LanesPrefix), ".", "-")
	config := t.queues.consumerConfig(name, lane.subject())
	config.InactiveThreshold = laneInactiveThreshold
	if lane.Kind == KindOrdered {
		config.MaxAckPending = 1
	}
	return &Consumer{tracker: t, stream: t.queues.broker.Lanes, config: config}
}
