package broker

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// staleLeaderTimeout is how long a replicated stream must report a lower sequence than before to count as restored. A
// leader that has been cut off from its cluster reports old sequences for up to ten seconds before it steps down.
const staleLeaderTimeout = 15 * time.Second

// StreamState describes a stream at the moment of a call of Verify.
type StreamState struct {
	// Epoch is the random value that the stream got when it was created.
	Epoch             string
	FirstSeq, LastSeq uint64
	// Incarnation ends when this process finds that the stream has been recreated or restored from an older copy.
	// Sequences that were read before then mean nothing afterwards.
	Incarnation context.Context
}

// continuity holds what Verify needs to tell whether a stream still continues the one that it saw last.
type continuity struct {
	lock        chan struct{} // Held during Verify, so that observations are compared in order.
	behindSince time.Time     // When the stream first reported a lower sequence. Guarded by lock.

	checkpoint    atomic.Pointer[storedpb.StreamCheckpoint]
	missingSince  atomic.Pointer[time.Time]
	interruptions atomic.Uint64

	mu    sync.Mutex
	state StreamState
	end   context.CancelFunc // Ends state.Incarnation.
}

func newContinuity() *continuity {
	c := &continuity{lock: make(chan struct{}, 1)}
	c.state.Incarnation, c.end = context.WithCancel(context.Background())
	return c
}

func (c *continuity) beginIncarnation() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.interruptions.Add(1)
	c.end()
	c.state = StreamState{}
	c.state.Incarnation, c.end = context.WithCancel(context.Background())
}

// LastState returns the result of the latest successful Verify, without any I/O.
func (s *Stream) LastState() StreamState {
	s.continuity.mu.Lock()
	defer s.continuity.mu.Unlock()
	return s.continuity.state
}

// Interruptions returns a number that grows whenever the stream may have been replaced: when the connection was lost,
// the stream was missing, or a Reader lost its consumer. While it stays the same, there is no need to call Verify.
func (s *Stream) Interruptions() uint64 {
	return s.continuity.interruptions.Load() + s.broker.Conn.Stats().Reconnects
}

// Verify asks the stream's leader for its state, and compares that with the last checkpoint. If the stream has been
// recreated or restored, it ends the incarnation. It reports those cases, and a truncation, as a loss.
func (s *Stream) Verify(ctx context.Context) (StreamState, error) {
	c := s.continuity
	select {
	case c.lock <- struct{}{}:
		defer func() { <-c.lock }()
	case <-ctx.Done():
		return StreamState{}, ctx.Err()
	}
	sent := time.Now()
	info, err := s.Info(ctx)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		c.missingSince.CompareAndSwap(nil, new(time.Now()))
		c.interruptions.Add(1)
	}
	if err != nil {
		return StreamState{}, ClassifyError(err)
	}
	c.missingSince.Store(nil)
	if info.Cluster != nil && info.Cluster.Leader == "" {
		return StreamState{}, apierr.Unavailable("the stream %s has no leader", s.Name)
	}
	if s == s.broker.Retries { // It is the leader of this stream that fires most retries.
		s.broker.clock.observe(sent, info.TimeStamp, time.Now(), s.broker.config.Logger)
	}
	if err := s.advanceCheckpoint(ctx, info); err != nil {
		return StreamState{}, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state.Epoch = info.Config.Metadata[EpochKey]
	c.state.FirstSeq, c.state.LastSeq = info.State.FirstSeq, info.State.LastSeq
	return c.state, nil
}

// advanceCheckpoint replaces the checkpoint with one for info, and acts on any loss between the two.
func (s *Stream) advanceCheckpoint(ctx context.Context, info *jetstream.StreamInfo) error {
	c := s.continuity
	last := c.checkpoint.Load()
	kind, err := s.findLoss(ctx, last, info)
	if err != nil {
		return err
	}
	next := &storedpb.StreamCheckpoint{
		Epoch: info.Config.Metadata[EpochKey], LastSeq: info.State.LastSeq, Time: info.TimeStamp.UnixNano(),
	}
	if info.State.LastTime.After(info.TimeStamp) {
		next.Time = info.State.LastTime.UnixNano()
	}
	if kind == "" {
		next.Witness = last.GetWitness()
	} else {
		s.ReportLoss(kind, time.Unix(0, last.GetTime()))
	}
	if kind == Recreated || kind == Restored {
		c.beginIncarnation()
	}
	if kind == Restored {
		s.rewindConsumers(ctx, time.Unix(0, last.GetTime()))
	}
	next.Witness = s.chooseWitness(ctx, next.GetWitness(), info)
	c.behindSince = time.Time{}
	c.checkpoint.Store(next)
	return nil
}

// findLoss returns what has happened to the stream since the checkpoint, or "" if it has only been used normally.
func (s *Stream) findLoss(
	ctx context.Context, last *storedpb.StreamCheckpoint, info *jetstream.StreamInfo,
) (LossKind, error) {
	if last == nil {
		return "", nil
	}
	if info.Config.Metadata[EpochKey] != last.GetEpoch() {
		return Recreated, nil
	}
	// New writes may already have brought a restored stream back to the checkpoint's sequence. They give themselves
	// away by being younger than the checkpoint.
	seq := min(last.GetLastSeq(), info.State.LastSeq)
	if seq > 0 && info.State.LastTime.After(time.Unix(0, last.GetTime())) {
		msg, err := s.getFromLeader(ctx, fmt.Sprintf(`{"seq":%d}`, seq))
		if err != nil && !errors.Is(err, ErrNotFound) {
			return "", err
		}
		if err == nil && msg.Time.UnixNano() > last.GetTime() {
			return Restored, nil
		}
	}
	if info.State.LastSeq < last.GetLastSeq() {
		c := s.continuity
		if c.behindSince.IsZero() {
			c.behindSince = time.Now()
		}
		if info.Config.Replicas > 1 && time.Since(c.behindSince) < staleLeaderTimeout {
			return "", apierr.Unavailable("the leader of the stream %s is behind", s.Name)
		}
		return Restored, nil
	}
	truncated, err := s.lostWitness(ctx, last.GetWitness(), info)
	if truncated {
		return Truncated, nil
	}
	return "", err
}

// rewindConsumers moves back the durable consumers that are past the end of the stream, which would otherwise skip new
// messages. That happens when the stream's files lose their end and the consumers' files do not. The consumers get all
// messages that were stored after since.
func (s *Stream) rewindConsumers(ctx context.Context, since time.Time) {
	var consumers []*jetstream.ConsumerInfo
	list := s.ListConsumers(ctx)
	for consumer := range list.Info() {
		consumers = append(consumers, consumer)
	}
	next, nextErr := s.SeqAfter(ctx, since)
	info, err := s.Info(ctx) // This comes last, so that no healthy consumer can be past its end.
	if err := errors.Join(list.Err(), nextErr, err); err != nil {
		s.broker.config.Logger.Warn("cannot check the consumers of a stream", "stream", s.Name, "error", err)
		return
	}
	for _, consumer := range consumers {
		if consumer.Config.Durable == "" || consumer.Delivered.Stream <= info.State.LastSeq {
			continue
		}
		logger := s.broker.config.Logger.With("stream", s.Name, "consumer", consumer.Name)
		if _, err := s.ResetConsumerToSequence(ctx, consumer.Name, min(next, consumer.AckFloor.Stream+1)); err != nil {
			logger.Error("a consumer is past the end of its stream and cannot be reset: delete it", "error", err)
		} else {
			logger.Warn("reset a consumer that was past the end of its stream")
		}
	}
}
