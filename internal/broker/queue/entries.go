package queue

import (
	"context"
	"errors"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// The functions in this file read and remove the messages of a lane directly, without a consumer. The caller must have
// exclusive use of the lane: it holds the only unacknowledged message of an ordered lane, or the lock on a subject.

// Position is the place of a message in LANES.
type Position struct {
	subject string
	seq     uint64
}

// Entry is a delivery in LANES.
type Entry struct {
	Position
	Delivery *storedpb.QueuedDelivery
}

// After returns the entry that follows a position in the same queue, or broker.ErrNotFound. A message that cannot be
// decoded is set aside and removed.
func (q *Queues) After(ctx context.Context, p Position) (Entry, error) {
	for lanes := q.broker.Lanes; ; {
		msg, err := lanes.Next(ctx, p.subject, p.seq)
		if err != nil {
			return Entry{}, err
		}
		p.seq = msg.Sequence
		d, decodeErr := decodeDelivery(msg.Data)
		if decodeErr == nil {
			return Entry{p, d}, nil
		}
		if err := lanes.SetAside(ctx, p.seq, msg.Data, decodeErr); err != nil {
			return Entry{}, err
		}
		if err := q.Remove(ctx, p); err != nil {
			return Entry{}, err
		}
	}
}

// AllAfter returns up to limit entries that follow a position in the same queue.
func (q *Queues) AllAfter(ctx context.Context, p Position, limit int) ([]Entry, error) {
	var entries []Entry
	for len(entries) < limit {
		entry, err := q.After(ctx, p)
		if errors.Is(err, broker.ErrNotFound) {
			break
		}
		if err != nil {
			return nil, err
		}
		entries, p = append(entries, entry), entry.Position
	}
	return entries, nil
}

// Contains reports whether the message at a position has not been removed.
func (q *Queues) Contains(ctx context.Context, p Position) (bool, error) {
	return contains(ctx, q.broker.Lanes, p.seq)
}

// IsQueued reports whether a message has been neither acknowledged nor lost. See Message.Location.
func (q *Queues) IsQueued(ctx context.Context, at *storedpb.MessageLocation) (bool, error) {
	for _, s := range []*broker.Stream{q.broker.Lanes, q.broker.Retries, q.broker.Batches} {
		if s.Name == at.GetStream() {
			return contains(ctx, s, at.GetSeq())
		}
	}
	return false, nil
}

func contains(ctx context.Context, s *broker.Stream, seq uint64) (bool, error) {
	_, err := s.GetMsg(ctx, seq)
	if !errors.Is(err, jetstream.ErrMsgNotFound) {
		return err == nil, broker.ClassifyError(err)
	}
	// A consumer on another replica can deliver a message before the stream's leader has stored it. So the message counts
	// as removed only if it is still missing once the leader is known to have reached it.
	info, err := s.Info(ctx)
	if err != nil {
		return false, broker.ClassifyError(err)
	}
	if info.State.LastSeq < seq {
		return true, nil
	}
	_, err = s.GetMsg(ctx, seq)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return false, nil
	}
	return err == nil, broker.ClassifyError(err)
}

// Remove deletes the message at a position. It returns nil if that is already gone.
func (q *Queues) Remove(ctx context.Context, p Position) error {
	return q.broker.Lanes.Delete(ctx, p.seq)
}

// RemoveThrough deletes the message at a position, and all that precede it in the same queue.
func (q *Queues) RemoveThrough(ctx context.Context, p Position) error {
	err := q.broker.Lanes.Purge(ctx, jetstream.WithPurgeSubject(p.subject), jetstream.WithPurgeSequence(p.seq+1))
	return broker.ClassifyError(err)
}

// hasEntries reports whether a keyed lane has any message.
func (q *Queues) hasEntries(ctx context.Context, lane Lane) (bool, error) {
	_, err := q.broker.Lanes.Next(ctx, lane.subject()+".*", 0)
	if errors.Is(err, broker.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}
