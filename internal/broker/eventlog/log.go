// Package eventlog stores what has happened. The EVENTS stream holds entries: a published event with its list of
// targets, the tombstone of an erased event, or a page of a replay. The ATTEMPTS stream holds records: an attempt, or
// another change to a delivery's state. The PAYLOADS object store holds uploads and large bodies.
//
// Everything is encrypted with its tenant's key. Package publish appends entries, the dispatcher appends records, and
// the audit service reads both streams to build the history.
package eventlog

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
)

const (
	entryPurpose   seal.Purpose = "entry"
	recordsPurpose seal.Purpose = "records"
)

// KeyFunc returns the key that encrypts a tenant's data. It returns broker.ErrTenantDeleted for a deleted tenant, and
// broker.ErrUnreadable for a tenant that never existed.
type KeyFunc func(ctx context.Context, tenant id.UID) (*seal.Key, error)

// Log reads and writes entries, records and payloads. It is safe for concurrent use.
type Log struct {
	broker *broker.Broker
	state  *kv.State
	keys   KeyFunc

	records   broker.Batcher[*recordWrite]
	flushNow  chan struct{} // Signalled when a record that is not deferred has been added.
	lastFlush time.Time     // Used only by flushRecords.
}

// New returns the log in b.
func New(b *broker.Broker, keys KeyFunc) *Log {
	l := &Log{broker: b, state: kv.NewState(b), keys: keys, flushNow: make(chan struct{}, 1)}
	l.records.Flush = l.flushRecords
	return l
}

// Now returns the time on the broker's clock. See broker.Broker.Now.
func (l *Log) Now() time.Time { return l.broker.Now() }

// Position is a sequence in EVENTS and a sequence in ATTEMPTS.
type Position struct {
	Events, Attempts uint64
}

// Info describes EVENTS and ATTEMPTS at one moment.
type Info struct {
	// Epoch changes whenever either stream is recreated.
	Epoch string
	// Last is the highest sequence that each stream has assigned. That message may since have been removed: see
	// Log.SkipRemoved.
	Last Position
	// Time is the moment, by the broker's clock.
	Time time.Time
}

// Info asks the leaders of both streams for their state.
func (l *Log) Info(ctx context.Context) (Info, error) {
	events, err := l.broker.Events.Info(ctx)
	if err != nil {
		return Info{}, broker.ClassifyError(err)
	}
	attempts, err := l.broker.Attempts.Info(ctx)
	if err != nil {
		return Info{}, broker.ClassifyError(err)
	}
	return Info{
		Epoch: events.Config.Metadata[broker.EpochKey] + "-" + attempts.Config.Metadata[broker.EpochKey],
		Last:  Position{events.State.LastSeq, attempts.State.LastSeq},
		Time:  attempts.TimeStamp,
	}, nil
}

// Checkpoint identifies a message that a reader has seen. Time is in Unix nanoseconds, and 0 if it is not known.
type Checkpoint struct {
	Seq  uint64
	Time int64
}

// CheckContinuity reports whether EVENTS and ATTEMPTS still continue the streams of the given epoch, which a reader had
// read up to the checkpoints. For each one that does not, it reports a loss. This finds a restore of the whole broker
// that happened while no process was running, of which the broker itself keeps no trace.
func (l *Log) CheckContinuity(ctx context.Context, epoch string, events, attempts Checkpoint) (bool, error) {
	eventsEpoch, attemptsEpoch, _ := strings.Cut(epoch, "-")
	eventsOK, eventsErr := continues(ctx, l.broker.Events, eventsEpoch, events)
	attemptsOK, attemptsErr := continues(ctx, l.broker.Attempts, attemptsEpoch, attempts)
	return eventsOK && attemptsOK, errors.Join(eventsErr, attemptsErr)
}

func continues(ctx context.Context, s *broker.Stream, epoch string, seen Checkpoint) (bool, error) {
	if seen.Seq == 0 {
		return true, nil
	}
	state, err := s.Verify(ctx)
	if err != nil {
		return false, err
	}
	msg, err := s.Get(ctx, seen.Seq)
	if err != nil && !errors.Is(err, broker.ErrNotFound) {
		return false, err
	}
	switch intactAt := time.Unix(0, seen.Time); {
	case state.Epoch != epoch:
		s.ReportLoss(broker.Recreated, intactAt)
	case state.LastSeq < seen.Seq, err == nil && seen.Time != 0 && !msg.Time.Equal(intactAt):
		s.ReportLoss(broker.Restored, intactAt)
	default:
		return true, nil
	}
	return false, nil
}

// SkipRemoved advances from past any sequences whose messages have been erased or have expired. A reader needs this to
// know that it has caught up although it never received the last sequence.
func (l *Log) SkipRemoved(ctx context.Context, from Position) (Position, error) {
	info, err := l.Info(ctx)
	if err != nil {
		return from, err
	}
	skip := func(s *broker.Stream, from, last uint64) (uint64, error) {
		if from >= last {
			return from, nil
		}
		next, err := s.NextFromLeader(ctx, from)
		if errors.Is(err, broker.ErrNotFound) {
			return last, nil
		}
		if err != nil {
			return from, err
		}
		return next.Seq - 1, nil
	}
	events, eventsErr := skip(l.broker.Events, from.Events, info.Last.Events)
	attempts, attemptsErr := skip(l.broker.Attempts, from.Attempts, info.Last.Attempts)
	return Position{events, attempts}, errors.Join(eventsErr, attemptsErr)
}

func (l *Log) encrypt(ctx context.Context, tenant id.UID, purpose seal.Purpose, value proto.Message) ([]byte, error) {
	key, err := l.keys(ctx, tenant)
	if err != nil {
		return nil, err
	}
	plain, err := proto.Marshal(value)
	if err != nil {
		return nil, fmt.Errorf("encode %s: %w", purpose, err)
	}
	return key.Seal(purpose, plain), nil
}

func (l *Log) decrypt(ctx context.Context, tenant id.UID, purpose seal.Purpose, data []byte, into proto.Message) error {
	key, err := l.keys(ctx, tenant)
	if err != nil {
		return err
	}
	plain, err := key.Open(purpose, data)
	if err == nil {
		err = proto.Unmarshal(plain, into)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", broker.ErrUnreadable, err)
	}
	return nil
}
