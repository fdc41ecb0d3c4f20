package broker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/storedpb"
)

// A purge leaves a stream's epoch and last sequence as they are. To detect one, each checkpoint names a witness: an old
// message that has no reason to disappear soon. This works for the streams that keep their messages until they expire.
// In a work queue, a purge looks the same as acknowledgements.

// chooseWitness returns current if that is still suitable, and otherwise another witness or nil.
func (s *Stream) chooseWitness(
	ctx context.Context, current *storedpb.WitnessMessage, info *jetstream.StreamInfo,
) *storedpb.WitnessMessage {
	if b := s.broker; s != b.Events && s != b.Attempts && s != b.Notes || info.State.Msgs == 0 {
		return nil
	}
	if current.GetSeq() < info.State.FirstSeq {
		current = nil
	}
	var seq uint64
	switch {
	case current != nil && lifeUsed(time.Unix(0, current.GetTime()), info) < 0.5:
		return current
	case lifeUsed(info.State.FirstTime, info) < 0.25:
		seq = info.State.FirstSeq
	case lifeUsed(info.State.LastTime, info) < 0.25:
		seq = info.State.LastSeq
	default:
		return current
	}
	msg, err := s.getFromLeader(ctx, fmt.Sprintf(`{"seq":%d}`, seq))
	if err != nil {
		return current // The next call tries again.
	}
	return &storedpb.WitnessMessage{Seq: seq, Time: msg.Time.UnixNano(), Subject: msg.Subject}
}

// lifeUsed returns the age of a message as a fraction of the stream's maximum age.
func lifeUsed(stored time.Time, info *jetstream.StreamInfo) float64 {
	if info.Config.MaxAge == 0 {
		return 0
	}
	return float64(info.TimeStamp.Sub(stored)) / float64(info.Config.MaxAge)
}

// lostWitness reports whether the stream now starts after the witness, although that has neither expired nor been
// removed by Ringback.
func (s *Stream) lostWitness(
	ctx context.Context, witness *storedpb.WitnessMessage, info *jetstream.StreamInfo,
) (bool, error) {
	stored := time.Unix(0, witness.GetTime())
	if witness == nil || info.State.FirstSeq <= witness.GetSeq() || lifeUsed(stored, info) > 0.9 {
		return false, nil
	}
	b := s.broker
	switch s {
	case b.Events:
		tenant := UIDInSubject(witness.GetSubject(), 3).String()
		erased, err := b.Events.storedSince(ctx, tombstonesPrefix+tenant, stored)
		if erased || err != nil {
			return false, err
		}
		deleted, err := b.Registry.storedSince(ctx, deletedTenantsPrefix+tenant, time.Time{})
		return !deleted && err == nil, err
	case b.Attempts:
		replaced, err := b.State.storedSince(ctx, StatePrefix+ReplacedRecordsKey(witness.GetSeq()), stored)
		if replaced || err != nil {
			return false, err
		}
		tenant := UIDInSubject(witness.GetSubject(), 2).String()
		deleted, err := b.Registry.storedSince(ctx, deletedTenantsPrefix+tenant, time.Time{})
		return !deleted && err == nil, err
	}
	return true, nil
}

// storedSince reports whether the subject has a message that was stored after a time.
func (s *Stream) storedSince(ctx context.Context, subject string, since time.Time) (bool, error) {
	msg, err := s.lastFromLeader(ctx, subject)
	if errors.Is(err, ErrNotFound) {
		return false, nil
	}
	return err == nil && msg.Time.After(since), err
}
