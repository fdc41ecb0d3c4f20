package broker

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/proto"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Note adds a line to the trail. Repeating it after an error does not add a second.
func (b *Broker) Note(ctx context.Context, change *pb.Change) error {
	data, err := proto.Marshal(change)
	if err != nil {
		return err
	}
	_, err = b.notes.writer.write(&nats.Msg{
		Subject: trailSubject + Digest(change.GetTenantId()),
		Header:  nats.Header{jetstream.MsgIDHeader: {Digest(string(data))}},
		Data:    data,
	}).Wait(ctx)
	return err
}

// NextChange is the first line of the trail after a sequence, with its own sequence, or ErrNotFound.
// An empty tenantID means every tenant.
func (b *Broker) NextChange(ctx context.Context, tenantID string, after uint64) (*pb.Change, uint64, error) {
	subject := trailSubject + "*"
	if tenantID != "" {
		subject = trailSubject + Digest(tenantID)
	}
	for {
		msg, err := b.notes.next(ctx, subject, after)
		if err != nil {
			return nil, 0, err
		}
		change := &pb.Change{}
		if proto.Unmarshal(msg.Data, change) == nil {
			return change, msg.Sequence, nil
		}
		after = msg.Sequence
	}
}

// putAside keeps a copy of a message that cannot be decoded, once however many readers meet it.
func (b *Broker) putAside(ctx context.Context, from *stream, seq uint64, data []byte, why error) error {
	_, err := b.notes.writer.write(&nats.Msg{
		Subject: fmt.Sprintf("%s%s.%d", asideSubject, from.name, seq),
		Header:  nats.Header{jetstream.ExpectedLastSubjSeqHeader: {"0"}},
		Data:    data[:min(len(data), 512<<10)],
	}).Wait(ctx)
	if errors.Is(err, ErrConflict) {
		return nil
	}
	if err == nil {
		b.setAside.Inc()
		b.config.Logger.Error("set a stored message aside", "stream", from.name, "seq", seq, "error", why)
	}
	return err
}

// SetAside keeps a copy of a row that cannot be decoded, and counts and logs it.
func (t *Table) SetAside(ctx context.Context, row Row, why error) error {
	return t.broker.putAside(ctx, t.stream, row.Revision, row.Value, why)
}
