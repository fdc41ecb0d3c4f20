package queue

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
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
	// KindManual lanes hold the manual retries of one congested endpoint. They are sent even while it is paused, so
	// they must not wait behind its other deliveries.
	KindManual LaneKind = "manual"
	// KindRetries lanes are the retry queues of the tenants that have many retries at once. They hold only batches.
	KindRetries LaneKind = "retries"
	// KindPoll lanes hold the deliveries that a polling endpoint has yet to acknowledge. See polls.go.
	KindPoll LaneKind = "poll"
	// kindSubject lanes are divided into one queue for each subject, and have no consumer. See subjects.go.
	kindSubject LaneKind = broker.SubjectLaneKind
)

// allTenants takes the place of the tenant for batches that mix the retries of several tenants.
const allTenants id.UID = 0

// Lane identifies a lane. A lane needs no setup: it exists for as long as its subject has messages.
//
// An endpoint's or a host's lane has two parts. The front is in LANES and has one message for each delivery, so that
// deliveries can be acknowledged one by one however slowly they go. When many deliveries arrive at once, they are
// stored as batches behind it. The dispatcher sends straight from those while the endpoint keeps up, and otherwise
// moves one batch at a time to the front.
type Lane struct {
	Kind LaneKind
	// Batched selects the part of the lane that is in BATCHES.
	Batched bool
	tenant  id.UID
	target  id.UID // The endpoint's uid, or a hash of the host.
}

// EndpointLane returns the front of the lane in which d waits for its endpoint.
func EndpointLane(d *storedpb.QueuedDelivery) Lane {
	lane := Lane{Kind: KindEndpoint, tenant: id.UID(d.GetTenant()), target: id.UID(d.GetEndpoint())}
	if d.GetOrdered() {
		lane.Kind = KindOrdered
	} else if d.GetTrigger() == pb.Trigger_TRIGGER_MANUAL {
		lane.Kind = KindManual
	}
	return lane
}

// HostLane returns the front of the lane in which d waits for its endpoint's host.
func HostLane(d *storedpb.QueuedDelivery, host string) Lane {
	return Lane{Kind: KindHost, tenant: id.UID(d.GetTenant()), target: hashHost(host)}
}

func hashHost(host string) id.UID {
	hash := fnv.New64a()
	hash.Write([]byte(host))
	return id.UID(hash.Sum64())
}

func retryLane(tenant id.UID) Lane { return Lane{Kind: KindRetries, Batched: true, tenant: tenant} }

// Front returns the part of the lane that has one message for each delivery.
func (l Lane) Front() Lane {
	l.Batched = false
	return l
}

// Back returns the part of the lane that holds batches.
func (l Lane) Back() Lane {
	l.Batched = true
	return l
}

func (l Lane) name() string {
	return string(l.Kind) + "." + l.tenant.String() + "." + l.target.String()
}

// keyed reports whether the subject of each message has one more token than the lane's: a delivery's id, or the key of
// an event's subject.
func (l Lane) keyed() bool { return l.Kind == KindPoll || l.Kind == kindSubject }

// subject returns the lane's subject. The subject of a batch has one more token, its size.
func (l Lane) subject() string {
	switch {
	case l.Batched:
		return broker.QueuedBatchesPrefix + l.name()
	case l.keyed():
		return broker.KeyedLanesPrefix + l.name()
	}
	return broker.LanesPrefix + l.name()
}

// parseLane is the inverse of Lane.subject.
func parseLane(subject string) (Lane, bool) {
	name, batched := strings.CutPrefix(subject, broker.QueuedBatchesPrefix)
	name = strings.TrimPrefix(strings.TrimPrefix(name, broker.LanesPrefix), broker.KeyedLanesPrefix)
	kind, _, _ := strings.Cut(name, ".")
	lane := Lane{LaneKind(kind), batched, broker.UIDInSubject(name, 1), broker.UIDInSubject(name, 2)}
	return lane, lane.subject() == subject
}

// parseBatchLane returns the lane of a batch's subject.
func parseBatchLane(subject string) (Lane, bool) {
	return parseLane(subject[:max(strings.LastIndexByte(subject, '.'), 0)])
}

// Enqueue adds d to the end of the front part of a lane, and returns its sequence in LANES. from is the message that d
// came in, if any. It is safe to call again after a timeout: the message id prevents a second copy.
func (q *Queues) Enqueue(ctx context.Context, lane Lane, d *storedpb.QueuedDelivery, from *Message) (uint64, error) {
	subject := lane.Front().subject()
	return put(ctx, q.broker.Lanes, subject, handOffHeader(subject, d, from), d)
}

// handOffHeader returns a message id that is the same whenever one message adds d to the subject.
func handOffHeader(subject string, d *storedpb.QueuedDelivery, from *Message) nats.Header {
	source := ""
	if from != nil {
		source = from.id.String()
	}
	if d.GetGeneration() != 0 {
		source += "/" + strconv.FormatUint(d.GetGeneration(), 10)
	}
	return nats.Header{jetstream.MsgIDHeader: {broker.Digest(source, string(d.GetDelivery()), subject)}}
}

// EnqueueInBatch adds d, which must be Batchable, to the back part of a lane. With onlyIfMany, it does so only if
// enough other deliveries are being added to the lane at the same moment. It reports whether d was added.
func (q *Queues) EnqueueInBatch(
	ctx context.Context, lane Lane, d *storedpb.QueuedDelivery, onlyIfMany bool,
) (bool, error) {
	pending := &pendingDelivery{key: batchKey{lane: lane.Back()}, delivery: d, onlyIfMany: onlyIfMany}
	return addToBatch(ctx, &q.laneBatches, pending)
}

// InLane reports whether the delivery of an expiry timer is still in its lane. The sequence alone does not tell,
// because a recreated stream assigns it to another message.
func (q *Queues) InLane(ctx context.Context, timer *storedpb.QueuedDelivery) (bool, error) {
	msg, err := q.broker.Lanes.GetMsg(ctx, timer.GetHeldSeq())
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return false, nil
	}
	if err != nil {
		return false, broker.ClassifyError(err)
	}
	held, err := decodeDelivery(msg.Data)
	return err == nil && bytes.Equal(held.GetDelivery(), timer.GetDelivery()), nil
}

// RemoveFromLane deletes the delivery of an expiry timer from its lane. It returns nil if that is already gone.
func (q *Queues) RemoveFromLane(ctx context.Context, timer *storedpb.QueuedDelivery) error {
	err := q.broker.Lanes.DeleteMsg(ctx, timer.GetHeldSeq())
	if err != nil {
		if present, getErr := q.InLane(ctx, timer); getErr == nil && !present {
			return nil
		}
	}
	return broker.ClassifyError(err)
}

// Lanes lists the front parts of lanes that have messages.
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

// BatchLanes lists the back parts of lanes, and the tenants' retry queues, that have messages. It also reports whether
// any batches are scheduled, in which case more of those queues can appear without an announcement.
func (q *Queues) BatchLanes(ctx context.Context) (lanes []Lane, scheduled bool, err error) {
	info, err := q.broker.Batches.Info(ctx, jetstream.WithSubjectFilter(broker.QueuedBatchesPrefix+">"))
	if err != nil {
		return nil, false, broker.ClassifyError(err)
	}
	found, queued := map[Lane]bool{}, uint64(0)
	for subject, messages := range info.State.Subjects {
		queued += messages
		if lane, ok := parseBatchLane(subject); ok && lane.tenant != allTenants {
			found[lane] = true
		}
	}
	return slices.Collect(maps.Keys(found)), info.State.Msgs > queued, nil
}

// AnnounceLane tells all dispatchers about a lane, so that they need not wait until they next list the lanes. The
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

// laneConfig returns the stream and the consumer configuration of a lane.
func (q *Queues) laneConfig(lane Lane) (*broker.Stream, jetstream.ConsumerConfig) {
	config := q.consumerConfig(strings.ReplaceAll(lane.name(), ".", "-"), lane.subject())
	if lane.Kind == KindOrdered {
		config.MaxAckPending = 1
	}
	if lane.Kind == KindPoll {
		config.MaxWaiting = maxWaitingPolls
	}
	if lane.keyed() {
		config.FilterSubject += ".*"
	}
	if lane.Batched {
		config.FilterSubject += ".*"
		return q.broker.Batches, config
	}
	return q.broker.Lanes, config
}

// LaneConsumer returns a consumer of a lane. JetStream deletes the consumer when it has been idle for a while. That
// loses nothing: the streams are work queues, so a recreated consumer starts at the first unacknowledged message.
func (t *InFlightTracker) LaneConsumer(lane Lane) *Consumer {
	stream, config := t.queues.laneConfig(lane)
	config.InactiveThreshold = laneInactiveThreshold
	if lane.Kind == KindPoll {
		config.InactiveThreshold = pollInactiveThreshold
	}
	return &Consumer{tracker: t, stream: stream, config: config}
}
