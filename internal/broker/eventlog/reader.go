package eventlog

import (
	"context"
	"errors"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// recordsPrefetch is lower than the default, because each message of ATTEMPTS holds many records.
const recordsPrefetch = 32

// Message is a decrypted message of EVENTS or ATTEMPTS.
type Message[T proto.Message] struct {
	Seq    uint64
	Tenant id.UID
	// Time is when the broker stored the message. Only a Reader sets it.
	Time time.Time
	// Pending is how many more messages there were to read when a Reader received this one.
	Pending uint64
	// Value is nil if a Reader had to skip the message, because its tenant was deleted or it was set aside.
	Value T
}

// Reader reads and decrypts EVENTS or ATTEMPTS in order, with no gaps and no repeats. It fetches only a bounded number
// of messages ahead, so a slow caller affects nobody else. It is not safe for concurrent use.
type Reader[T proto.Message] struct {
	stream *broker.Stream
	reader *broker.Reader
	decode func(ctx context.Context, subject string, data []byte) (id.UID, T, error)
	// undecoded has been received but not yet returned, because Next was interrupted while it waited for a key.
	undecoded *broker.ReadMsg
}

// ReadEntries reads EVENTS, starting after a sequence.
func (l *Log) ReadEntries(after uint64) *Reader[*storedpb.Entry] {
	return l.readEntries(broker.EventsPrefix+">", after)
}

// ReadOrderedEntries is like ReadEntries, but returns only the entries that have a delivery to an ordered endpoint.
func (l *Log) ReadOrderedEntries(after uint64) *Reader[*storedpb.Entry] {
	return l.readEntries(broker.EventsPrefix+"*.*"+broker.OrderedSuffix, after)
}

func (l *Log) readEntries(filter string, after uint64) *Reader[*storedpb.Entry] {
	s := l.broker.Events
	return &Reader[*storedpb.Entry]{
		stream: s, reader: s.Read(filter, after, broker.DefaultPrefetch), decode: l.DecodeEntry,
	}
}

// ReadRecords reads one tenant's messages of ATTEMPTS, starting after a sequence. The tenant 0 selects all tenants.
func (l *Log) ReadRecords(tenant id.UID, after uint64) *Reader[*storedpb.Records] {
	s, filter := l.broker.Attempts, broker.AttemptsPrefix+">"
	if tenant != 0 {
		filter = broker.AttemptsPrefix + tenant.String()
	}
	return &Reader[*storedpb.Records]{
		stream: s, reader: s.Read(filter, after, recordsPrefetch), decode: l.decodeRecords,
	}
}

// ReadRecordsSince is like ReadRecords, but starts after a time. It continues a read that ended with
// broker.ErrReplaced.
func (l *Log) ReadRecordsSince(
	ctx context.Context, tenant id.UID, since time.Time,
) (*Reader[*storedpb.Records], error) {
	if _, err := l.broker.Attempts.Verify(ctx); err != nil {
		return nil, err
	}
	next, err := l.broker.Attempts.SeqAfter(ctx, since)
	if err != nil {
		return nil, err
	}
	return l.ReadRecords(tenant, next-1), nil
}

// Next waits for the next message. It returns broker.ErrReplaced if the stream has been recreated or restored.
// Otherwise it fails only when ctx ends or the reader is closed, and no message is lost: a later call returns it.
func (r *Reader[T]) Next(ctx context.Context) (Message[T], error) {
	if r.undecoded == nil {
		msg, err := r.reader.Next(ctx)
		if err != nil {
			return Message[T]{}, err
		}
		r.undecoded = &msg
	}
	msg := r.undecoded
	for {
		tenant, value, err := r.decode(ctx, msg.Subject(), msg.Data())
		if errors.Is(err, broker.ErrUnreadable) {
			err = r.stream.SetAside(ctx, msg.Seq, msg.Data(), err)
		}
		if err == nil || errors.Is(err, broker.ErrTenantDeleted) {
			r.undecoded = nil
			return Message[T]{Seq: msg.Seq, Tenant: tenant, Time: msg.Time, Pending: msg.Pending, Value: value}, nil
		}
		if !broker.Sleep(ctx, 100*time.Millisecond) {
			return Message[T]{}, ctx.Err()
		}
	}
}

// Buffered returns how many messages have already arrived from the broker and are waiting for Next.
func (r *Reader[T]) Buffered() int { return r.reader.Buffered() }

// Close stops reading.
func (r *Reader[T]) Close() { r.reader.Close() }
