package broker

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

const (
	maxPack      = 256
	maxPackBytes = 256 << 10
	// After a flush of busyPack records or more, the next waits for packLinger: fewer fsyncs leave more for Publish.
	busyPack   = 8
	packLinger = 4 * time.Millisecond
)

// A recording is some records on their way to ATTEMPTS.
type recording struct {
	tenant  id.UID
	records []*storedpb.Record
	done    chan error
}

// Record returns once records are on disk. Repeating it after an error does no harm: the history knows a record again.
// The records of a deleted tenant are dropped.
func (l *Log) Record(ctx context.Context, tenant id.UID, records ...*storedpb.Record) error {
	r := &recording{tenant, records, make(chan error, 1)}
	l.records.add(r)
	select {
	case err := <-r.done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// pack stores each tenant's records in as few messages as will hold them.
func (l *Log) pack(recordings []*recording) {
	ctx := l.broker.life
	records := map[id.UID][]*storedpb.Record{}
	for _, r := range recordings {
		records[r.tenant] = append(records[r.tenant], r.records...)
	}
	writes := map[id.UID][]*Write{}
	failures := map[id.UID]error{}
	for tenant, rest := range records {
		for len(rest) > 0 {
			var pack storedpb.Records
			pack.Records, rest = cut(rest, maxPack, maxPackBytes, func(r *storedpb.Record) int { return proto.Size(r) })
			data, err := l.seal(ctx, tenant, recordsPurpose, &pack)
			if err == nil {
				msg := &nats.Msg{Subject: attemptsSubject + tenant.String(), Data: data}
				writes[tenant] = append(writes[tenant], l.broker.attempts.writer.write(msg))
			} else if !errors.Is(err, ErrTenantDeleted) {
				failures[tenant] = err
			}
		}
	}
	for tenant, own := range writes {
		for _, write := range own {
			if _, err := write.Wait(ctx); err != nil {
				failures[tenant] = err
			}
		}
	}
	for _, r := range recordings {
		r.done <- failures[r.tenant]
	}
	if len(recordings) >= busyPack {
		Sleep(ctx, packLinger)
	}
}

// Records reads one message of ATTEMPTS. It is ErrNotFound once that is past retention.
func (l *Log) Records(ctx context.Context, seq uint64) (*storedpb.Records, error) {
	msg, err := l.broker.fetch(ctx, l.broker.attempts, seq)
	if err != nil {
		return nil, err
	}
	_, records, err := l.openRecords(ctx, msg.Subject, msg.Data)
	return records, err
}

func (l *Log) openRecords(ctx context.Context, subject string, data []byte) (id.UID, *storedpb.Records, error) {
	tenant, records := tenantIn(subject, 2), &storedpb.Records{}
	if err := l.unseal(ctx, tenant, recordsPurpose, data, records); err != nil {
		return tenant, nil, err
	}
	return tenant, records, nil
}
