package broker

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// ErrNotFound is for a message or key that is not there, or no longer.
var ErrNotFound = errors.New("not stored")

// AnyRevision makes a write unconditional.
const AnyRevision = ^uint64(0)

const operationHeader = "KV-Operation"

// A Table is a key-value bucket. It is used through its stream because the client's own type can neither erase a
// value nor tell a deleted key's revision. Keys are tokens of letters and digits, with dots between.
type Table struct {
	broker *Broker
	stream *stream
	prefix string
}

// A Row is a key's latest value.
type Row struct {
	Key      string
	Value    []byte
	Revision uint64 // 0 if the key has never been written.
	Present  bool
}

// Registry is the table of tenants, keys, endpoints and event types.
func (b *Broker) Registry() *Table { return b.registry }

func (t *Table) row(subject string, header nats.Header, data []byte, seq uint64) Row {
	return Row{strings.TrimPrefix(subject, t.prefix), data, seq, header.Get(operationHeader) == ""}
}

// Get reads from the leader, so it sees every write that has been answered.
func (t *Table) Get(ctx context.Context, key string) (Row, error) {
	msg, err := t.stream.GetLastMsgForSubject(ctx, t.prefix+key)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return Row{Key: key}, nil
	}
	if err != nil {
		return Row{}, explain(err)
	}
	return t.row(msg.Subject, msg.Header, msg.Data, msg.Sequence), nil
}

// Next is the first row that matches pattern and was written after a revision, or ErrNotFound.
func (t *Table) Next(ctx context.Context, pattern string, after uint64) (Row, error) {
	msg, err := t.stream.next(ctx, t.prefix+pattern, after)
	if err != nil {
		return Row{}, err
	}
	return t.row(msg.Subject, msg.Header, msg.Data, msg.Sequence), nil
}

// Put writes value if the key is still at revision, and gives the new one. Otherwise it is ErrConflict.
func (t *Table) Put(ctx context.Context, key string, value []byte, revision uint64) (uint64, error) {
	return t.write(ctx, key, value, revision, nats.Header{})
}

// PutFor writes a value that goes by itself after life. Followers are not told when it does.
func (t *Table) PutFor(ctx context.Context, key string, value []byte, life time.Duration) (uint64, error) {
	return t.write(ctx, key, value, AnyRevision, nats.Header{jetstream.MsgTTLHeader: {max(life, time.Second).String()}})
}

// Delete is Put for a removal.
func (t *Table) Delete(ctx context.Context, key string, revision uint64) (uint64, error) {
	return t.write(ctx, key, nil, revision, nats.Header{operationHeader: {"DEL"}})
}

func (t *Table) write(ctx context.Context, key string, value []byte, revision uint64, header nats.Header) (uint64, error) {
	if revision != AnyRevision {
		header.Set(jetstream.ExpectedLastSubjSeqHeader, strconv.FormatUint(revision, 10))
	}
	receipt, err := t.stream.writer.write(&nats.Msg{Subject: t.prefix + key, Header: header, Data: value}).Wait(ctx)
	return receipt.Seq, err
}

// Shred overwrites a revision on disk. Followers are not told.
func (t *Table) Shred(ctx context.Context, revision uint64) error {
	return explain(t.stream.shred(ctx, revision))
}

// Purge drops every key that matches pattern. Followers are not told.
func (t *Table) Purge(ctx context.Context, pattern string) error {
	return explain(t.stream.purge(ctx, t.prefix+pattern))
}

// Revision is that of the latest write to any key.
func (t *Table) Revision(ctx context.Context) (uint64, error) {
	info, err := t.stream.Info(ctx)
	if err != nil {
		return 0, explain(err)
	}
	return info.State.LastSeq, nil
}

// Follow calls apply with every row, oldest first, and then with each change, until ctx ends.
func (t *Table) Follow(ctx context.Context, apply func(Row)) {
	reader := t.broker.read(t.stream, t.prefix+">", 0, smallAhead)
	defer reader.close()
	for {
		msg, err := reader.next(ctx)
		if err != nil {
			return
		}
		apply(t.row(msg.Subject(), msg.Headers(), msg.Data(), msg.seq))
	}
}

// next is the first message on subject after a sequence, or ErrNotFound.
func (s *stream) next(ctx context.Context, subject string, after uint64) (*jetstream.RawStreamMsg, error) {
	msg, err := s.GetMsg(ctx, after+1, jetstream.WithGetMsgSubject(subject))
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return nil, ErrNotFound
	}
	return msg, explain(err)
}
