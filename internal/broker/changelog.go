package broker

import (
	"context"
	"fmt"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/proto"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// RecordChange appends an entry to the change log. It is safe to call again after an error: the message id is derived
// from the entry, so JetStream drops a duplicate.
func (b *Broker) RecordChange(ctx context.Context, change *pb.Change) error {
	data, err := proto.Marshal(change)
	if err != nil {
		return fmt.Errorf("encode a change: %w", err)
	}
	_, err = b.Notes.Write(&nats.Msg{
		Subject: changeLogPrefix + Digest(change.GetTenantId()),
		Header:  nats.Header{jetstream.MsgIDHeader: {Digest(string(data))}},
		Data:    data,
	}).Wait(ctx)
	return err
}

// NextChange returns the first change log entry after a sequence, together with its own sequence, or ErrNotFound. An
// empty tenantID selects the entries of all tenants.
func (b *Broker) NextChange(ctx context.Context, tenantID string, after uint64) (*pb.Change, uint64, error) {
	subject := changeLogPrefix + "*"
	if tenantID != "" {
		subject = changeLogPrefix + Digest(tenantID)
	}
	for {
		msg, err := b.Notes.Next(ctx, subject, after)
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
