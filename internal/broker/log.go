package broker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

var (
	// ErrTenantDeleted is for what belonged to a tenant that has been deleted.
	ErrTenantDeleted error = &apierr.Error{Kind: apierr.KindNotFound, Message: "the tenant has been deleted"}
	// ErrUnreadable is for a stored message that cannot be decoded.
	ErrUnreadable = errors.New("a stored message cannot be decoded")
)

const (
	entryPurpose   seal.Purpose = "entry"
	recordsPurpose seal.Purpose = "records"
)

// A Keyring gives the key that a tenant's data is sealed under. It fails with ErrTenantDeleted for a deleted tenant, and
// with ErrUnreadable for one that there never was.
type Keyring func(ctx context.Context, tenant id.UID) (*seal.Key, error)

// A Log is the sealed part of the broker: events, records and payloads.
type Log struct {
	broker  *Broker
	keys    Keyring
	records queue[*recording]
}

// Log opens the sealed streams with keys.
func (b *Broker) Log(keys Keyring) *Log {
	l := &Log{broker: b, keys: keys}
	l.records.flush = l.pack
	return l
}

// A Position is a sequence of EVENTS and one of ATTEMPTS.
type Position struct {
	Events, Attempts uint64
}

// An Extent is what EVENTS and ATTEMPTS hold just now.
type Extent struct {
	// Epoch changes when either stream is created anew.
	Epoch string
	// Last is the latest sequence that each has given out. That message may be gone: see Log.Beyond.
	Last Position
}

// Extent asks the streams' leaders.
func (l *Log) Extent(ctx context.Context) (Extent, error) {
	events, err := l.broker.events.Info(ctx)
	if err != nil {
		return Extent{}, explain(err)
	}
	attempts, err := l.broker.attempts.Info(ctx)
	if err != nil {
		return Extent{}, explain(err)
	}
	return Extent{
		Epoch: events.Config.Metadata[epochKey] + "-" + attempts.Config.Metadata[epochKey],
		Last:  Position{events.State.LastSeq, attempts.State.LastSeq},
	}, nil
}

// Beyond is the furthest position that has no stored message between it and from. Messages leave by erasure and by
// age, so a reader can be done although it has not seen the last sequence.
func (l *Log) Beyond(ctx context.Context, from Position) (Position, error) {
	extent, err := l.Extent(ctx)
	if err != nil {
		return from, err
	}
	skip := func(s *stream, from, last uint64) (uint64, error) {
		if from >= last {
			return from, nil
		}
		next, err := l.broker.askLeader(ctx, s, fmt.Sprintf(`{"seq":%d,"next_by_subj":">"}`, from+1))
		if errors.Is(err, ErrNotFound) {
			return last, nil
		}
		if err != nil {
			return from, err
		}
		return next.Seq - 1, nil
	}
	events, eventsErr := skip(l.broker.events, from.Events, extent.Last.Events)
	attempts, attemptsErr := skip(l.broker.attempts, from.Attempts, extent.Last.Attempts)
	return Position{events, attempts}, errors.Join(eventsErr, attemptsErr)
}

// Stored is a message of EVENTS or ATTEMPTS.
type Stored[T proto.Message] struct {
	Seq    uint64
	Tenant id.UID
	Time   time.Time // When the broker stored it. Only a Reader sets it.
	// Pending is how many messages were behind this one when a Reader got it.
	Pending uint64
	// Value is nil if a Reader had to pass the message over: its tenant is gone, or it has been set aside.
	Value T
}

// A Reader follows EVENTS or ATTEMPTS in order, with no gap and no repeat, across any trouble of the broker's.
// It reads a bounded amount ahead, so one that is slow holds up nobody. It is for one goroutine.
type Reader[T proto.Message] struct {
	log    *Log
	stream *stream
	reader *reader
	open   func(ctx context.Context, subject string, data []byte) (id.UID, T, error)
	held   *message // Taken from reader, but not yet opened.
}

// ReadEntries follows EVENTS from after a sequence.
func (l *Log) ReadEntries(after uint64) *Reader[*storedpb.Entry] {
	return l.readEntries(eventsSubject+">", after)
}

func (l *Log) readEntries(filter string, after uint64) *Reader[*storedpb.Entry] {
	b := l.broker
	return &Reader[*storedpb.Entry]{log: l, stream: b.events, reader: b.read(b.events, filter, after, smallAhead), open: l.openEntry}
}

// ReadRecords follows ATTEMPTS from after a sequence: one tenant's, or with 0 everybody's.
func (l *Log) ReadRecords(tenant id.UID, after uint64) *Reader[*storedpb.Records] {
	b, filter := l.broker, attemptsSubject+">"
	if tenant != 0 {
		filter = attemptsSubject + tenant.String()
	}
	return &Reader[*storedpb.Records]{log: l, stream: b.attempts, reader: b.read(b.attempts, filter, after, packsAhead), open: l.openRecords}
}

// Next waits for the next message. It fails only when ctx ends or the reader is closed, and loses nothing then.
func (r *Reader[T]) Next(ctx context.Context) (Stored[T], error) {
	if r.held == nil {
		msg, err := r.reader.next(ctx)
		if err != nil {
			return Stored[T]{}, err
		}
		r.held = &msg
	}
	for msg := r.held; ; {
		tenant, value, err := r.open(ctx, msg.Subject(), msg.Data())
		if errors.Is(err, ErrUnreadable) {
			err = r.log.broker.putAside(ctx, r.stream, msg.seq, msg.Data(), err)
		}
		if err == nil || errors.Is(err, ErrTenantDeleted) {
			r.held = nil
			return Stored[T]{Seq: msg.seq, Tenant: tenant, Time: msg.time, Pending: msg.pending, Value: value}, nil
		}
		if !Sleep(ctx, 100*time.Millisecond) {
			return Stored[T]{}, ctx.Err()
		}
	}
}

// Close ends the reading.
func (r *Reader[T]) Close() { r.reader.close() }

func (l *Log) seal(ctx context.Context, tenant id.UID, purpose seal.Purpose, value proto.Message) ([]byte, error) {
	key, err := l.keys(ctx, tenant)
	if err != nil {
		return nil, err
	}
	plain, err := proto.Marshal(value)
	if err != nil {
		return nil, err
	}
	return key.Seal(purpose, plain), nil
}

func (l *Log) unseal(ctx context.Context, tenant id.UID, purpose seal.Purpose, data []byte, into proto.Message) error {
	key, err := l.keys(ctx, tenant)
	if err != nil {
		return err
	}
	plain, err := key.Open(purpose, data)
	if err == nil {
		err = proto.Unmarshal(plain, into)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnreadable, err)
	}
	return nil
}

// A fetched message is one that was read by its sequence.
type fetched struct {
	Subject string `json:"subject"`
	Seq     uint64 `json:"seq"`
	Data    []byte `json:"data"`
}

// fetch asks any replica, and believes only the leader when the message is not there.
func (b *Broker) fetch(ctx context.Context, s *stream, seq uint64) (fetched, error) {
	if msg, err := s.GetMsg(ctx, seq); err == nil {
		return fetched{msg.Subject, msg.Sequence, msg.Data}, nil
	}
	return b.askLeader(ctx, s, fmt.Sprintf(`{"seq":%d}`, seq))
}

// askLeader does what the client cannot once a stream lets its replicas answer.
func (b *Broker) askLeader(ctx context.Context, s *stream, request string) (fetched, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	reply, err := b.conn.RequestMsgWithContext(ctx, &nats.Msg{Subject: "$JS.API.STREAM.MSG.GET." + s.name, Data: []byte(request)})
	if err != nil {
		return fetched{}, explain(err)
	}
	var answer struct {
		Error   *jetstream.APIError `json:"error"`
		Message fetched             `json:"message"`
	}
	switch err := json.Unmarshal(reply.Data, &answer); {
	case err != nil:
		return fetched{}, explain(err)
	case answer.Error == nil:
		return answer.Message, nil
	case answer.Error.ErrorCode == jetstream.JSErrCodeMessageNotFound:
		return fetched{}, ErrNotFound
	default:
		return fetched{}, explain(answer.Error)
	}
}
