package broker

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// A Backlog is the work that waits in the broker.
type Backlog struct {
	Ready     int64         // Events and due retries that no dispatcher has finished with.
	InLanes   int64         // Deliveries behind a congested, held or ordered endpoint.
	Scheduled int64         // Deliveries that wait for their time.
	OldestDue time.Duration // How long the oldest of the ready work has waited for a dispatcher to take it.
	SetAside  int64
}

// Backlog asks the broker.
func (b *Broker) Backlog(ctx context.Context) (Backlog, error) {
	var backlog Backlog
	var due int64
	for _, feed := range Sources() {
		s, config := b.source(feed)
		ready, waited, err := b.unfinished(ctx, s, config)
		if err != nil {
			return backlog, explain(err)
		}
		backlog.Ready, backlog.OldestDue = backlog.Ready+ready, max(backlog.OldestDue, waited)
		due = ready
	}
	retries, err := b.retries.Info(ctx)
	if err != nil {
		return backlog, explain(err)
	}
	lanes, err := b.lanes.Info(ctx, jetstream.WithSubjectFilter(cursorSubject))
	if err != nil {
		return backlog, explain(err)
	}
	backlog.Scheduled = max(int64(retries.State.Msgs)-due, 0)
	backlog.InLanes = int64(lanes.State.Msgs - lanes.State.Subjects[cursorSubject])
	backlog.SetAside, err = b.notes.count(ctx, asideSubject+">")
	return backlog, explain(err)
}

func (b *Broker) unfinished(ctx context.Context, s *stream, config jetstream.ConsumerConfig) (count int64, waited time.Duration, err error) {
	var taken uint64
	consumer, err := s.Consumer(ctx, config.Durable)
	switch {
	case errors.Is(err, jetstream.ErrConsumerNotFound): // No dispatcher has ever run.
		count, err = s.count(ctx, config.FilterSubject)
	case err == nil:
		info := consumer.CachedInfo()
		count, taken = int64(info.NumPending)+int64(info.NumAckPending), info.Delivered.Stream
	}
	if err != nil || count == 0 {
		return 0, 0, err
	}
	oldest, err := s.next(ctx, config.FilterSubject, taken)
	if errors.Is(err, ErrNotFound) {
		return count, 0, nil
	}
	if err != nil {
		return 0, 0, err
	}
	return count, time.Since(oldest.Time), nil
}

func (s *stream) count(ctx context.Context, filter string) (n int64, err error) {
	info, err := s.Info(ctx, jetstream.WithSubjectFilter(filter))
	if err != nil {
		return 0, err
	}
	for _, msgs := range info.State.Subjects {
		n += int64(msgs)
	}
	return n, nil
}

// unknownStorage is the room for events when neither a flag nor the broker says how much there is.
const unknownStorage = 10 << 30

// Storage is how full the broker is.
type Storage struct {
	Used int64 // By events, payloads and attempts.
	// Room is the bytes of events that may still be accepted: what is left beyond it is kept for their attempts and
	// retries.
	Room int64
	// Ratio is 1 when there is no more room.
	Ratio float64
}

// Storage asks the broker. Events and payloads may take MaxStorage, or half of the broker's capacity; and there is
// no room either once everything together takes four fifths of that capacity.
func (b *Broker) Storage(ctx context.Context) (Storage, error) {
	var sizes [3]int64
	for i, s := range []*stream{b.events, b.payloads, b.attempts} {
		info, err := s.Info(ctx)
		if err != nil {
			return Storage{}, explain(err)
		}
		sizes[i] = int64(info.State.Bytes)
	}
	account, err := b.js.AccountInfo(ctx)
	if err != nil {
		return Storage{}, explain(err)
	}
	capacity, taken := account.Limits.MaxStore, int64(account.Store)
	if b.config.Embedded != nil {
		if config := b.config.Embedded.server.JetStreamConfig(); config != nil {
			capacity = config.MaxStore
		}
	}
	limit := b.config.MaxStorage
	if limit == 0 && capacity > 0 {
		limit = capacity / 2 / int64(max(b.config.Replicas, 1))
	} else if limit == 0 {
		limit = unknownStorage
	}
	events := sizes[0] + sizes[1]
	storage := Storage{Used: events + sizes[2], Room: limit - events, Ratio: float64(events) / float64(limit)}
	if most := capacity / 5 * 4; most > 0 {
		storage.Room, storage.Ratio = min(storage.Room, most-taken), max(storage.Ratio, float64(taken)/float64(most))
	}
	return storage, nil
}
