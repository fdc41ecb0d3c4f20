package broker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

const (
	// verifyInterval is how often every stream is verified. After a failure, the next try comes sooner.
	verifyInterval, verifyRetryInterval = 2 * time.Second, 500 * time.Millisecond
	// recreateAfter is how long a stream must be missing before it is created again. The delay lets a restore begin,
	// which JetStream refuses once the stream exists.
	recreateAfter = 3 * time.Second
	// checkpointInterval is how often the checkpoints are stored while the streams grow.
	checkpointInterval = 10 * time.Second
	// changeServerAfter is how long the checks must fail before another server of the cluster is tried. It is longer
	// than most elections.
	changeServerAfter = 10 * time.Second
)

// monitor verifies the streams in the background, recreates those that are missing, and stores their checkpoints for
// the processes that start later.
type monitor struct {
	broker  *Broker
	saved   map[string]*storedpb.StreamCheckpoint
	savedAt time.Time
	// failingSince is when the checks began to fail on the current connection. It is zero while they succeed.
	failingSince time.Time
}

// startMonitor compares the streams with their stored checkpoints, and then keeps verifying them until Close.
func (b *Broker) startMonitor(ctx context.Context) error {
	m := &monitor{broker: b}
	if err := m.load(ctx); err != nil {
		return fmt.Errorf("read the stream checkpoints: %w", err)
	}
	if err := b.verifyStreams(ctx); err != nil {
		return err
	}
	if b.Events.CachedInfo().Config.Replicas <= 1 {
		b.Events.rewindConsumers(ctx, b.Now()) // The checkpoints may have been lost with the end of the stream.
	}
	b.Go(m.run)
	return nil
}

func (m *monitor) run(ctx context.Context) {
	for wait := time.Duration(0); Sleep(ctx, wait); {
		wait = verifyInterval
		began := time.Now()
		err := m.check(ctx)
		m.leaveIsolatedServer(ctx, began, err)
		if err != nil {
			m.broker.config.Logger.Debug("cannot verify the streams", "error", err)
			wait = verifyRetryInterval
		}
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if m.broker.verifyStreams(ctx) == nil {
		m.savedAt = time.Time{}
		_ = m.save(ctx) // Older checkpoints only make the next process notice less.
	}
}

// leaveIsolatedServer connects to another server if the checks have been failing for a while. A server that is cut off
// from the rest of its cluster keeps its clients, although it can no longer do anything for them. began and err are the
// start and the result of the latest check.
func (m *monitor) leaveIsolatedServer(ctx context.Context, began time.Time, err error) {
	conn := m.broker.Conn
	if !apierr.Is(err, apierr.KindUnavailable) || !conn.IsConnected() || len(conn.Servers()) < 2 {
		m.failingSince = time.Time{}
		return
	}
	if m.failingSince.IsZero() {
		m.failingSince = began
	}
	if time.Since(m.failingSince) < changeServerAfter {
		return
	}
	m.failingSince = time.Time{}
	// Only the leader of the whole cluster responds to this. If it does, the trouble is with a stream, not the server.
	asking, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if _, err := m.broker.js.AccountInfo(asking); err != nil && ctx.Err() == nil {
		m.broker.config.Logger.Warn("JetStream does not respond through this NATS server: trying another",
			"server", conn.ConnectedServerName())
		_ = conn.ForceReconnect() // It fails only if the connection has been closed.
	}
}

func (m *monitor) check(ctx context.Context) error {
	b := m.broker
	verifyErr := b.verifyStreams(ctx)
	if verifyErr != nil {
		verifyErr = errors.Join(verifyErr, m.recreateMissing(ctx))
	}
	// A loss is stored before the checkpoints that would hide it from the next process.
	if err := errors.Join(verifyErr, b.syncLosses(ctx)); err != nil {
		return err
	}
	return m.save(ctx)
}

// verifyStreams verifies all streams at once, so that one without a leader does not delay the others.
func (b *Broker) verifyStreams(ctx context.Context) error {
	layout := b.layout()
	results := make(chan error, len(layout))
	for field := range layout {
		go func() {
			_, err := (*field).Verify(ctx)
			if err != nil {
				err = fmt.Errorf("stream %s: %w", (*field).Name, err)
			}
			results <- err
		}()
	}
	var errs []error
	for range layout {
		errs = append(errs, <-results)
	}
	return errors.Join(errs...)
}

func (m *monitor) recreateMissing(ctx context.Context) error {
	b := m.broker
	var errs []error
	for field, want := range b.layout() {
		since := (*field).continuity.missingSince.Load()
		if since == nil || time.Since(*since) < recreateAfter {
			continue
		}
		_, err := b.ensureStream(ctx, want)
		if err == nil {
			b.config.Logger.Warn("created a stream that was missing", "stream", want.Name)
			_, err = (*field).Verify(ctx)
		} else {
			b.config.Logger.Error("cannot create a stream that is missing", "stream", want.Name, "error", err)
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// load gives each stream its stored checkpoint, if there is one.
func (m *monitor) load(ctx context.Context) error {
	b := m.broker
	stored, err := readCheckpoints(ctx, b.State, checkpointsSubject)
	if err == nil && stored == nil {
		stored, err = readCheckpoints(ctx, b.Notes, checkpointsCopySubject)
	}
	for field, want := range b.layout() {
		(*field).continuity.checkpoint.CompareAndSwap(nil, stored[want.Name])
	}
	return err
}

// readCheckpoints returns the checkpoints on a subject, or nil if there are none that can be decoded.
func readCheckpoints(ctx context.Context, s *Stream, subject string) (map[string]*storedpb.StreamCheckpoint, error) {
	msg, err := s.lastFromLeader(ctx, subject)
	if err != nil && !errors.Is(err, ErrNotFound) {
		return nil, err
	}
	var stored storedpb.StreamCheckpoints
	_ = proto.Unmarshal(msg.Data, &stored) // The next save replaces checkpoints that are damaged.
	return stored.GetStreams(), nil
}

// save stores the checkpoints in STATE if they have changed. When a stream has a new epoch, it also stores them in
// NOTES, so that the loss of STATE itself can be noticed.
func (m *monitor) save(ctx context.Context) error {
	b := m.broker
	current := map[string]*storedpb.StreamCheckpoint{}
	grown := false
	for field, want := range b.layout() {
		current[want.Name] = (*field).continuity.checkpoint.Load()
		// STATE grows with every save, so it does not count.
		grown = grown || *field != b.State && current[want.Name].GetLastSeq() != m.saved[want.Name].GetLastSeq()
	}
	sameEpoch := func(a, b *storedpb.StreamCheckpoint) bool { return a.GetEpoch() == b.GetEpoch() }
	replaced := !maps.EqualFunc(current, m.saved, sameEpoch)
	if !replaced && (!grown || time.Since(m.savedAt) < checkpointInterval) {
		return nil
	}
	data, err := proto.Marshal(&storedpb.StreamCheckpoints{Streams: current})
	if err != nil {
		return fmt.Errorf("encode the stream checkpoints: %w", err)
	}
	if replaced {
		copied, err := readCheckpoints(ctx, b.Notes, checkpointsCopySubject)
		if err == nil && !maps.EqualFunc(current, copied, sameEpoch) {
			_, err = b.js.Publish(ctx, checkpointsCopySubject, data)
		}
		if err != nil {
			return fmt.Errorf("store a copy of the stream checkpoints: %w", err)
		}
	}
	// This does not use group commit, which has already stopped when the last save is made.
	if _, err := b.js.Publish(ctx, b.publishSubject(checkpointsSubject), data); err != nil {
		return fmt.Errorf("store the stream checkpoints: %w", err)
	}
	m.saved, m.savedAt = current, time.Now()
	return nil
}
