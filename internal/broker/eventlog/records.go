package eventlog

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

const (
	maxRecordsPerMessage = 256
	maxRecordBytes       = 256 << 10
	// After a flush for busyFlush callers or more, the next flush waits for flushDelay. Under load that saves fsyncs,
	// which leaves more of the disk for publishing.
	busyFlush  = 8
	flushDelay = 4 * time.Millisecond
	// deferredInterval is the least time between two flushes that hold only deferred records.
	deferredInterval = 100 * time.Millisecond
)

// recordWrite is one call of Record that waits for a flush.
type recordWrite struct {
	tenant  id.UID
	records []*storedpb.Record
	done    chan error
	// deferred means that the caller can wait for deferredInterval.
	deferred bool
}

// Record appends records to ATTEMPTS, and returns once they are on disk. It is safe to call again after an error,
// because the history ignores duplicate records. The records of a deleted tenant are dropped. While the storage
// is nearly full, it clears the response bodies and headers in records, to leave the room for the records themselves.
func (l *Log) Record(ctx context.Context, tenant id.UID, records ...*storedpb.Record) error {
	return l.writeRecords(ctx, &recordWrite{tenant: tenant, records: records})
}

// RecordDeferred is like Record, but may wait for up to 100 ms, so that more records share one write. At a moderate
// rate, a write for each record would cost more than the rest of the delivery.
func (l *Log) RecordDeferred(ctx context.Context, tenant id.UID, records ...*storedpb.Record) error {
	return l.writeRecords(ctx, &recordWrite{tenant: tenant, records: records, deferred: true})
}

func (l *Log) writeRecords(ctx context.Context, write *recordWrite) error {
	for _, record := range write.records {
		if size := excerptSize(record.GetAttempt()); size > 0 && !l.broker.ReserveExcerpt(size) {
			record.Attempt.ResponseBody, record.Attempt.ResponseHeaders = nil, nil
		}
	}
	write.done = make(chan error, 1)
	l.records.Add(write)
	if !write.deferred {
		select {
		case l.flushNow <- struct{}{}:
		default:
		}
	}
	select {
	case err := <-write.done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// excerptSize returns the number of bytes that an attempt has copied from the response.
func excerptSize(attempt *storedpb.Attempt) int {
	size := len(attempt.GetResponseBody())
	for name, value := range attempt.GetResponseHeaders() {
		size += len(name) + len(value)
	}
	return size
}

// flushRecords stores each tenant's records in as few messages as possible, and reports the result to the callers.
func (l *Log) flushRecords(calls []*recordWrite) {
	ctx := l.broker.Context()
	if !slices.ContainsFunc(calls, func(call *recordWrite) bool { return !call.deferred }) {
		select {
		case <-time.After(time.Until(l.lastFlush.Add(deferredInterval))):
		case <-l.flushNow:
		}
		calls = append(calls, l.records.Take()...)
	}
	l.lastFlush = time.Now()
	records := map[id.UID][]*storedpb.Record{}
	for _, call := range calls {
		records[call.tenant] = append(records[call.tenant], call.records...)
	}
	writes := map[id.UID][]*broker.Write{}
	failures := map[id.UID]error{}
	size := func(r *storedpb.Record) int { return proto.Size(r) }
	for tenant, rest := range records {
		for len(rest) > 0 {
			var batch storedpb.Records
			batch.Records, rest = broker.SplitBatch(rest, maxRecordsPerMessage, maxRecordBytes, size)
			data, err := l.encrypt(ctx, tenant, recordsPurpose, &batch)
			if err == nil {
				msg := &nats.Msg{Subject: broker.AttemptsPrefix + tenant.String(), Data: data}
				writes[tenant] = append(writes[tenant], l.broker.Attempts.Write(msg))
			} else if !errors.Is(err, broker.ErrTenantDeleted) {
				failures[tenant] = err
			}
		}
	}
	for tenant, tenantWrites := range writes {
		for _, write := range tenantWrites {
			if _, err := write.Wait(ctx); err != nil {
				failures[tenant] = err
			}
		}
	}
	for _, call := range calls {
		call.done <- failures[call.tenant]
	}
	if len(calls) >= busyFlush {
		broker.Sleep(ctx, flushDelay)
	}
}

// Records reads the message of ATTEMPTS at seq, or the copy that replaced it. It returns broker.ErrNotFound if that is
// past the retention.
func (l *Log) Records(ctx context.Context, seq uint64) (*storedpb.Records, error) {
	msg, err := l.currentRecords(ctx, seq)
	return msg.Value, err
}

func (l *Log) decodeRecords(ctx context.Context, subject string, data []byte) (id.UID, *storedpb.Records, error) {
	tenant, records := broker.UIDInSubject(subject, 2), &storedpb.Records{}
	if err := l.decrypt(ctx, tenant, recordsPurpose, data, records); err != nil {
		return tenant, nil, err
	}
	return tenant, records, nil
}
