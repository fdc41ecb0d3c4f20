package broker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/outage"
)

// Stream is one of Ringback's JetStream streams. It adds group commit and a few kinds of read to the client's type.
type Stream struct {
	jetstream.Stream
	Name string

	broker     *Broker
	writer     *writer
	continuity *continuity
	outages    *outage.Tracker
}

func newStream(b *Broker, handle jetstream.Stream) *Stream {
	config := handle.CachedInfo().Config
	return &Stream{
		Stream: handle, Name: config.Name, broker: b, writer: newWriter(b, config), continuity: newContinuity(),
		outages: &outage.Tracker{Limit: outageLimit},
	}
}

// Write queues msg for the stream's next group commit. Messages are stored in the order of the calls.
func (s *Stream) Write(msg *nats.Msg) *Write { return s.add(&Write{msg: msg}) }

// WriteLowPriority is like Write, but the message is stored after any that were queued with Write.
func (s *Stream) WriteLowPriority(msg *nats.Msg) *Write {
	return s.add(&Write{msg: msg, lowPriority: true})
}

func (s *Stream) add(write *Write) *Write {
	if err := s.broker.checkRoom(s); err != nil {
		return FailedWrite(err)
	}
	return s.writer.add(write)
}

// StoredMsg is a message that was read by its sequence.
type StoredMsg struct {
	Subject string    `json:"subject"`
	Seq     uint64    `json:"seq"`
	Data    []byte    `json:"data"`
	Time    time.Time `json:"time"`
}

// Get returns the message at seq, or ErrNotFound. It first asks any replica. A replica may be behind, so only the
// leader is trusted to say that the message does not exist.
func (s *Stream) Get(ctx context.Context, seq uint64) (StoredMsg, error) {
	direct, cancel := context.WithTimeout(ctx, RequestTimeout) // A replica that is stopping may never respond.
	defer cancel()
	if msg, err := s.GetMsg(direct, seq); err == nil {
		return StoredMsg{msg.Subject, msg.Sequence, msg.Data, msg.Time}, nil
	}
	return s.getFromLeader(ctx, fmt.Sprintf(`{"seq":%d}`, seq))
}

// NextFromLeader returns the first message after a sequence according to the stream's leader, or ErrNotFound.
func (s *Stream) NextFromLeader(ctx context.Context, after uint64) (StoredMsg, error) {
	return s.getFromLeader(ctx, fmt.Sprintf(`{"seq":%d,"next_by_subj":">"}`, after+1))
}

// LastSeqFromLeader returns the highest sequence that the stream's leader has assigned. subject must belong to the
// stream. It costs the cluster much less than Info, which every server processes, because it only asks the leader to
// store a message under a condition that cannot hold, and reads the sequence from the refusal.
func (s *Stream) LastSeqFromLeader(ctx context.Context, subject string) (uint64, error) {
	_, err := s.broker.js.Publish(ctx, s.broker.publishSubject(subject), nil,
		jetstream.WithExpectLastSequence(1<<59), jetstream.WithRetryAttempts(0))
	refusal, ok := errors.AsType[*jetstream.APIError](err)
	if !ok || refusal.ErrorCode != codeWrongSequence {
		return 0, fmt.Errorf("ask for the last sequence: %w", ClassifyError(err))
	}
	var seq uint64
	if _, err := fmt.Sscanf(refusal.Description, "wrong last sequence: %d", &seq); err != nil {
		return 0, fmt.Errorf("find the last sequence in %q: %w", refusal.Description, err)
	}
	return seq, nil
}

// SeqAfter returns the sequence of the first message that was stored after a time. If there is none, it returns a
// sequence that no such message will be below.
func (s *Stream) SeqAfter(ctx context.Context, t time.Time) (uint64, error) {
	info, err := s.Info(ctx)
	if err != nil {
		return 0, ClassifyError(err)
	}
	start := t.Add(time.Nanosecond).UTC().Format(time.RFC3339Nano)
	msg, err := s.getFromLeader(ctx, fmt.Sprintf(`{"start_time":%q,"next_by_subj":">"}`, start))
	if errors.Is(err, ErrNotFound) {
		return info.State.LastSeq + 1, nil
	}
	return msg.Seq, err
}

func (s *Stream) lastFromLeader(ctx context.Context, subject string) (StoredMsg, error) {
	return s.getFromLeader(ctx, fmt.Sprintf(`{"last_by_subj":%q}`, subject))
}

// getFromLeader calls the JetStream API directly. On a stream with direct gets enabled, the client has no way to
// address the leader.
func (s *Stream) getFromLeader(ctx context.Context, request string) (StoredMsg, error) {
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	reply, err := s.broker.Conn.RequestWithContext(ctx, s.broker.apiSubject("STREAM.MSG.GET."+s.Name), []byte(request))
	if err != nil {
		return StoredMsg{}, ClassifyError(err)
	}
	var response struct {
		Error   *jetstream.APIError `json:"error"`
		Message StoredMsg           `json:"message"`
	}
	switch err := json.Unmarshal(reply.Data, &response); {
	case err != nil:
		return StoredMsg{}, ClassifyError(err)
	case response.Error == nil:
		return response.Message, nil
	case response.Error.ErrorCode == jetstream.JSErrCodeMessageNotFound:
		return StoredMsg{}, ErrNotFound
	default:
		return StoredMsg{}, ClassifyError(response.Error)
	}
}

// Next returns the first message after a sequence whose subject matches filter, or ErrNotFound.
func (s *Stream) Next(ctx context.Context, filter string, after uint64) (*jetstream.RawStreamMsg, error) {
	msg, err := s.GetMsg(ctx, after+1, jetstream.WithGetMsgSubject(filter))
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return nil, ErrNotFound
	}
	return msg, ClassifyError(err)
}

// Count returns the number of messages whose subject matches filter.
func (s *Stream) Count(ctx context.Context, filter string) (int64, error) {
	info, err := s.Info(ctx, jetstream.WithSubjectFilter(filter))
	if err != nil {
		return 0, ClassifyError(err)
	}
	var count int64
	for _, msgs := range info.State.Subjects {
		count += int64(msgs)
	}
	return count, nil
}

// PurgeSubject removes every message whose subject matches filter.
func (s *Stream) PurgeSubject(ctx context.Context, filter string) error {
	return ClassifyError(s.Purge(ctx, jetstream.WithPurgeSubject(filter)))
}

// Delete removes the message at seq. It returns nil if the message is already gone.
func (s *Stream) Delete(ctx context.Context, seq uint64) error {
	return s.ignoreIfGone(ctx, seq, s.DeleteMsg(ctx, seq))
}

// SecureDelete removes the message at seq and overwrites it on disk. It returns nil if the message is already gone.
func (s *Stream) SecureDelete(ctx context.Context, seq uint64) error {
	return s.ignoreIfGone(ctx, seq, s.SecureDeleteMsg(ctx, seq))
}

// ignoreIfGone returns the error of a deletion, unless the message no longer exists.
func (s *Stream) ignoreIfGone(ctx context.Context, seq uint64, err error) error {
	if err != nil {
		if _, getErr := s.GetMsg(ctx, seq); errors.Is(getErr, jetstream.ErrMsgNotFound) {
			return nil
		}
	}
	return ClassifyError(err)
}
