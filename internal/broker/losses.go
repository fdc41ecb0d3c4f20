package broker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// lossShownFor is how long a loss counts as a problem. Nothing can bring the data back, so only time ends it.
const lossShownFor = 24 * time.Hour

// LossKind says how a stream lost messages. It is also the action of the loss's entry in the change log.
type LossKind string

const (
	// Recreated means that the stream was deleted, and a new one has its name.
	Recreated LossKind = "stream.recreated"
	// Restored means that the stream has lost its newest messages, as when it is restored from a backup.
	Restored LossKind = "stream.restored"
	// Truncated means that the stream has lost its oldest messages, as when it is purged.
	Truncated LossKind = "stream.truncated"
)

// Loss describes data that is gone from the broker.
type Loss struct {
	// Action, TenantID and ResourceID go into the change log.
	Action, TenantID, ResourceID string
	// Description is a full sentence for the operator.
	Description string
	// IntactAt is a time at which the data was known to be there. If a loss of the same resource has been stored since
	// then, another process has already reported this one.
	IntactAt time.Time
	// Kind is the kind of resource, such as "stream" or "key".
	Kind string
}

// lossLog holds the losses that this process has yet to store, and the recent ones that any process has stored.
type lossLog struct {
	mu      sync.Mutex
	pending []Loss
	recent  []*storedpb.Loss

	syncing sync.Mutex
	read    StreamState // How far NOTES has been read. Guarded by syncing.
}

// ReportLoss logs a loss. Within a few seconds it also appears in the change log and in every process's RecentLosses,
// once, however many processes report it.
func (b *Broker) ReportLoss(loss Loss) {
	b.config.Logger.Error("stored data was lost", "action", loss.Action, "detail", loss.Description)
	b.losses.mu.Lock()
	defer b.losses.mu.Unlock()
	b.losses.pending = append(b.losses.pending, loss)
}

// ReportLoss reports that the stream has lost messages since intactAt. See Broker.ReportLoss.
func (s *Stream) ReportLoss(kind LossKind, intactAt time.Time) {
	what := map[LossKind]string{
		Recreated: "was deleted and created again, so all of its %s are gone.",
		Restored:  "was restored from an older copy or lost its end, so its newest %s are gone.",
		Truncated: "was purged, so %s are gone before their time.",
	}[kind]
	s.broker.ReportLoss(Loss{
		Kind: "stream", Action: string(kind), ResourceID: s.Name, IntactAt: intactAt,
		Description: "The stream " + s.Name + " " + fmt.Sprintf(what, s.contents()),
	})
}

// contents says what the stream holds, in the operator's terms.
func (s *Stream) contents() string {
	switch b := s.broker; s {
	case b.Events:
		return "events"
	case b.Attempts:
		return "attempt records"
	case b.Notes:
		return "change log entries"
	case b.Payloads:
		return "large payloads"
	case b.Registry:
		return "changes to tenants, keys and endpoints"
	case b.State:
		return "replay jobs and coalescing windows"
	}
	return "queue entries"
}

// RecentLosses verifies the streams, and returns the losses of the last 24 hours, oldest first. If the broker cannot be
// read, it returns those that are already known together with the error.
func (b *Broker) RecentLosses(ctx context.Context) ([]*storedpb.Loss, error) {
	err := b.verifyStreams(ctx)
	if err == nil {
		err = b.syncLosses(ctx)
	}
	return b.losses.current(), err
}

func (l *lossLog) current() []*storedpb.Loss {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.recent = slices.DeleteFunc(l.recent, func(loss *storedpb.Loss) bool {
		return time.Since(loss.GetChange().GetTime().AsTime()) > lossShownFor
	})
	return slices.Clone(l.recent)
}

// syncLosses stores the pending losses, and reads those that have been stored since the last call.
func (b *Broker) syncLosses(ctx context.Context) error {
	l := &b.losses
	l.syncing.Lock()
	defer l.syncing.Unlock()
	l.mu.Lock()
	pending := slices.Clone(l.pending)
	l.mu.Unlock()
	for _, loss := range pending {
		if err := b.storeLoss(ctx, loss); err != nil {
			return fmt.Errorf("store the report of a loss: %w", err)
		}
		l.mu.Lock()
		l.pending = l.pending[1:]
		l.mu.Unlock()
	}
	if len(pending) > 0 {
		if _, err := b.Notes.Verify(ctx); err != nil {
			return err
		}
	}
	return b.readLosses(ctx)
}

func (b *Broker) readLosses(ctx context.Context) error {
	l, notes := &b.losses, b.Notes.LastState()
	if l.read.Incarnation != notes.Incarnation {
		l.read = StreamState{Incarnation: notes.Incarnation}
	}
	for l.read.LastSeq < notes.LastSeq {
		msg, err := b.Notes.Next(ctx, lossPrefix+"*", l.read.LastSeq)
		if errors.Is(err, ErrNotFound) {
			l.read.LastSeq = notes.LastSeq
			return nil
		}
		if err != nil {
			return fmt.Errorf("read the reports of losses: %w", err)
		}
		l.read.LastSeq = msg.Sequence
		loss := &storedpb.Loss{}
		if proto.Unmarshal(msg.Data, loss) != nil {
			continue
		}
		l.mu.Lock()
		if !slices.ContainsFunc(l.recent, func(known *storedpb.Loss) bool { return proto.Equal(known, loss) }) {
			l.recent = append(l.recent, loss)
		}
		l.mu.Unlock()
	}
	return nil
}

// storeLoss stores a loss in NOTES, unless another process has, and makes sure that it is in the change log.
func (b *Broker) storeLoss(ctx context.Context, loss Loss) error {
	subject := lossPrefix + Digest(loss.Kind, loss.TenantID, loss.ResourceID)
	for {
		last, err := b.Notes.lastFromLeader(ctx, subject)
		if err != nil && !errors.Is(err, ErrNotFound) {
			return err
		}
		stored := &storedpb.Loss{}
		if err == nil && last.Time.After(loss.IntactAt) && proto.Unmarshal(last.Data, stored) == nil {
			if b.Now().Sub(last.Time) > b.Notes.CachedInfo().Config.Duplicates/2 {
				return nil // JetStream may no longer recognise a second entry as a duplicate.
			}
			return b.RecordChange(ctx, stored.GetChange())
		}
		stored = &storedpb.Loss{Description: loss.Description, Change: &pb.Change{
			Time: timestamppb.Now(), Actor: "ringback",
			Action: loss.Action, TenantId: loss.TenantID, ResourceId: loss.ResourceID,
		}}
		data, err := proto.Marshal(stored)
		if err != nil {
			return fmt.Errorf("encode a loss: %w", err)
		}
		header := nats.Header{jetstream.ExpectedLastSubjSeqHeader: {strconv.FormatUint(last.Seq, 10)}}
		_, err = b.Notes.Write(&nats.Msg{Subject: subject, Header: header, Data: data}).Wait(ctx)
		if err == nil {
			return b.RecordChange(ctx, stored.GetChange())
		}
		if !errors.Is(err, ErrConflict) {
			return err
		}
	}
}
