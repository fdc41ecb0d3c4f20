package queue

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/broker"
)

// Backlog counts what waits in the broker.
type Backlog struct {
	// Ready is the number of events and due retries that no dispatcher has acknowledged yet.
	Ready int64
	// InLanes is the number of deliveries that wait for a congested, paused or ordered endpoint.
	InLanes int64
	// Scheduled is the number of deliveries that wait for their due time.
	Scheduled int64
	// OldestDue is how long the oldest ready message has been waiting for a dispatcher to fetch it.
	OldestDue time.Duration
	// SetAside is the number of messages that could not be decoded.
	SetAside int64
}

// Backlog asks JetStream for the current backlog.
func (q *Queues) Backlog(ctx context.Context) (Backlog, error) {
	var backlog Backlog
	var dueRetries int64
	for _, name := range SharedQueues() {
		stream, config := q.sharedConfig(name)
		ready, waited, err := q.unacknowledged(ctx, stream, config)
		if err != nil {
			return backlog, broker.ClassifyError(err)
		}
		backlog.OldestDue = max(backlog.OldestDue, waited)
		if name != DueBatches { // Those are counted below, by their deliveries.
			backlog.Ready += ready
		}
		if name == DueRetries {
			dueRetries = ready
		}
	}
	if err := q.countBatches(ctx, &backlog); err != nil {
		return backlog, broker.ClassifyError(err)
	}
	retries, err := q.broker.Retries.Info(ctx)
	if err != nil {
		return backlog, broker.ClassifyError(err)
	}
	lanes, err := q.broker.Lanes.Info(ctx, jetstream.WithSubjectFilter(broker.CursorSubject))
	if err != nil {
		return backlog, broker.ClassifyError(err)
	}
	backlog.Scheduled += max(int64(retries.State.Msgs)-dueRetries, 0)
	backlog.InLanes += int64(lanes.State.Msgs - lanes.State.Subjects[broker.CursorSubject])
	backlog.SetAside, err = q.broker.CountSetAside(ctx)
	return backlog, err
}

const (
	// maxListedBatches limits how many subjects are listed for an exact count of the scheduled deliveries. Beyond that,
	// the count is estimated from the size of the stream.
	maxListedBatches = 20_000
	// The approximate number of bytes that JetStream stores for a scheduled batch, and for each delivery in it.
	bytesPerBatch, bytesPerDelivery = 260, 78
)

// countBatches adds the deliveries in BATCHES to backlog.
func (q *Queues) countBatches(ctx context.Context, backlog *Backlog) error {
	info, err := q.broker.Batches.Info(ctx)
	if err != nil || info.State.Msgs == 0 {
		return err
	}
	filter, estimate := broker.BatchesPrefix+">", info.State.NumSubjects > maxListedBatches
	if estimate {
		filter = broker.QueuedBatchesPrefix + ">"
	}
	info, err = q.broker.Batches.Info(ctx, jetstream.WithSubjectFilter(filter))
	if err != nil {
		return err
	}
	var counted int64
	for subject, messages := range info.State.Subjects {
		deliveries := int64(messages) * batchSize(subject)
		counted += deliveries
		switch lane, queued := parseBatchLane(subject); {
		case !queued:
			backlog.Scheduled += deliveries
		case lane.Kind == KindRetries:
			backlog.Ready += deliveries
		default:
			backlog.InLanes += deliveries
		}
	}
	if estimate {
		all := (int64(info.State.Bytes) - int64(info.State.Msgs)*bytesPerBatch) / bytesPerDelivery
		backlog.Scheduled += max(all-counted, 1)
	}
	return nil
}

// unacknowledged returns how many messages a consumer has not acknowledged, and how long the oldest message that it has
// not fetched has been waiting.
func (q *Queues) unacknowledged(
	ctx context.Context, s *broker.Stream, config jetstream.ConsumerConfig,
) (count int64, waited time.Duration, err error) {
	var lastFetched uint64
	consumer, err := s.Consumer(ctx, config.Durable)
	switch {
	case errors.Is(err, jetstream.ErrConsumerNotFound): // No dispatcher has run yet.
		count, err = s.Count(ctx, config.FilterSubject)
	case err == nil:
		info := consumer.CachedInfo()
		count, lastFetched = int64(info.NumPending)+int64(info.NumAckPending), info.Delivered.Stream
	}
	if err != nil || count == 0 {
		return 0, 0, err
	}
	oldest, err := s.Next(ctx, config.FilterSubject, lastFetched)
	if errors.Is(err, broker.ErrNotFound) {
		return count, 0, nil
	}
	if err != nil {
		return 0, 0, err
	}
	return count, q.broker.Now().Sub(oldest.Time), nil
}
