package eventlog

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/nats-io/nats.go"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// A message of ATTEMPTS cannot be changed. To erase one response, the log stores a copy of the message without that
// response, records the copy's sequence in STATE, and securely deletes the original. The history keeps the original's
// sequence, which leads to the copy.

// currentRecords reads the message of ATTEMPTS at seq or, if that has been replaced, its latest copy.
func (l *Log) currentRecords(ctx context.Context, seq uint64) (Message[*storedpb.Records], error) {
	for {
		msg, err := l.broker.Attempts.Get(ctx, seq)
		if err == nil {
			tenant, records, err := l.decodeRecords(ctx, msg.Subject, msg.Data)
			return Message[*storedpb.Records]{Seq: seq, Tenant: tenant, Value: records}, err
		}
		if !errors.Is(err, broker.ErrNotFound) {
			return Message[*storedpb.Records]{}, err
		}
		pointer, err := l.state.Get(ctx, broker.ReplacedRecordsKey(seq))
		if err != nil {
			return Message[*storedpb.Records]{}, err
		}
		next, err := strconv.ParseUint(string(pointer.Value), 10, 64)
		if err != nil || next <= seq {
			return Message[*storedpb.Records]{}, broker.ErrNotFound
		}
		seq = next
	}
}

// EraseResponse erases the response's body and headers from the delivery's record at index in the message seq. It does
// nothing if that record is no longer stored. It is safe to repeat a call that was interrupted.
func (l *Log) EraseResponse(ctx context.Context, seq uint64, index int, delivery id.ID) error {
	for {
		original, err := l.currentRecords(ctx, seq)
		if errors.Is(err, broker.ErrNotFound) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("read the records: %w", err)
		}
		records := original.Value.GetRecords()
		if index >= len(records) || id.FromBytes(records[index].GetDelivery()) != delivery {
			return nil
		}
		attempt := records[index].GetAttempt()
		if attempt == nil || attempt.GetResponseErased() {
			return nil
		}
		attempt.ResponseBody, attempt.ResponseHeaders, attempt.ResponseErased = nil, nil, true
		if err := l.storeReplacement(ctx, original); err != nil {
			return err
		}
		if err := l.broker.Attempts.SecureDelete(ctx, original.Seq); err != nil {
			return fmt.Errorf("delete the original records: %w", err)
		}
		// The next round checks the result, because the copy that now counts may be that of a concurrent call.
	}
}

// leadsToCopy reports whether a pointer in STATE leads to a copy of the records. It may not after ATTEMPTS has been
// recreated or restored.
func (l *Log) leadsToCopy(ctx context.Context, pointer kv.Entry, original *storedpb.Records) (bool, error) {
	seq, _ := strconv.ParseUint(string(pointer.Value), 10, 64)
	if seq == 0 {
		return false, nil
	}
	found, err := l.currentRecords(ctx, seq)
	if errors.Is(err, broker.ErrNotFound) {
		return false, nil
	}
	same := func(a, b *storedpb.Record) bool {
		return a.GetTime() == b.GetTime() && bytes.Equal(a.GetDelivery(), b.GetDelivery())
	}
	return found.Value.GetReplaces() != 0 && slices.EqualFunc(found.Value.GetRecords(), original.GetRecords(), same), err
}

// storeReplacement stores changed.Value as the replacement of the message changed.Seq, unless that already has one.
func (l *Log) storeReplacement(ctx context.Context, changed Message[*storedpb.Records]) error {
	key := broker.ReplacedRecordsKey(changed.Seq)
	pointer, err := l.state.Get(ctx, key)
	if err != nil {
		return fmt.Errorf("look for a replacement: %w", err)
	}
	replaced, err := l.leadsToCopy(ctx, pointer, changed.Value)
	if replaced || err != nil {
		return err
	}
	changed.Value.Replaces = changed.Seq
	data, err := l.encrypt(ctx, changed.Tenant, recordsPurpose, changed.Value)
	if err != nil {
		return err
	}
	stored, err := l.broker.Attempts.Write(&nats.Msg{
		Subject: broker.AttemptsPrefix + changed.Tenant.String(), Header: broker.ErasedHeader(changed.Seq, 0), Data: data,
	}).Wait(ctx)
	if err != nil {
		return fmt.Errorf("store the replacement: %w", err)
	}
	_, err = l.state.Put(ctx, key, strconv.AppendUint(nil, stored.Seq, 10), pointer.Revision)
	if errors.Is(err, broker.ErrConflict) {
		return l.broker.Attempts.SecureDelete(ctx, stored.Seq)
	}
	return err
}
