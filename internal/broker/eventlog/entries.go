package eventlog

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// Class selects the shared queue through which dispatchers receive an entry. It is a token of the entry's subject.
type Class string

const (
	// Live is the class of events that are not part of a burst.
	Live Class = "live"
	// erased is the class of tombstones, which no dispatcher reads.
	erased Class = "erased"
)

// BulkQueues is the number of classes for bursts. Up to this many tenants can burst without waiting for each other.
const BulkQueues = 4

// Bulk returns the nth class for bursts.
func Bulk(n int) Class { return Class("bulk" + strconv.Itoa(n)) }

// headerBytes is the part of the server's maximum message size that is reserved for headers.
const headerBytes = 1024

// Append adds an entry to EVENTS. Entries of one class are stored in the order of the calls. If idempotencyKey is not
// empty and was already used within the idempotency window, the entry is not stored, and the write reports a duplicate.
func (l *Log) Append(
	ctx context.Context, tenant id.UID, class Class, idempotencyKey string, entry *storedpb.Entry,
) *broker.Write {
	if l.broker.Upgraded() { // An older release would send a compressed body as it is.
		entry = compressBody(entry)
	}
	data, err := l.encrypt(ctx, tenant, entryPurpose, entry)
	if err != nil {
		return broker.FailedWrite(err)
	}
	if limit := l.broker.Conn.MaxPayload(); limit > 0 && int64(len(data)+headerBytes) > limit {
		return broker.FailedWrite(apierr.TooLarge("event",
			fmt.Sprintf("%d bytes for one stored message, with the ids of its endpoints", limit)))
	}
	msg := &nats.Msg{Subject: broker.EventsPrefix + string(class) + "." + tenant.String(), Data: data}
	if class != erased && hasOrderedDelivery(entry) {
		msg.Subject += broker.OrderedSuffix
	}
	if idempotencyKey != "" {
		msg.Header = nats.Header{jetstream.MsgIDHeader: {broker.Digest(tenant.String(), idempotencyKey)}}
	}
	if event := entry.GetEvent(); class == erased && event.GetObject() == "" {
		msg.Header = broker.ErasedHeader(event.GetErasedSeq(), cmp.Or(event.GetCompressedSize(), event.GetSize()))
	}
	if class == Live {
		return l.broker.Events.Write(msg)
	}
	return l.broker.Events.WriteLowPriority(msg)
}

// CanRetryEvents reports whether RetryEvents repeats anything. If so, each entry in it needs an idempotency key.
func (l *Log) CanRetryEvents() bool { return l.broker.CanRetryEvents() }

// RetryEvents calls write, and repeats it during a short outage of EVENTS. See broker.Stream.Retry.
func (l *Log) RetryEvents(ctx context.Context, write func() error) error {
	if !l.CanRetryEvents() {
		return write()
	}
	return l.broker.Events.Retry(ctx, write)
}

func hasOrderedDelivery(entry *storedpb.Entry) bool {
	return slices.ContainsFunc(entry.GetEvent().GetTargets(), (*storedpb.Target).GetOrdered) ||
		slices.ContainsFunc(entry.GetReplayPage().GetTickets(), (*storedpb.QueuedDelivery).GetOrdered)
}

// Entry reads the entry at seq. It returns broker.ErrNotFound if the entry has been erased or is past the retention.
func (l *Log) Entry(ctx context.Context, seq uint64) (Message[*storedpb.Entry], error) {
	msg, err := l.broker.Events.Get(ctx, seq)
	if err != nil {
		return Message[*storedpb.Entry]{}, err
	}
	tenant, entry, err := l.DecodeEntry(ctx, msg.Subject, msg.Data)
	return Message[*storedpb.Entry]{Seq: seq, Tenant: tenant, Value: entry}, err
}

// DecodeEntry decrypts a message of EVENTS, and returns it with the tenant that owns it.
func (l *Log) DecodeEntry(ctx context.Context, subject string, data []byte) (id.UID, *storedpb.Entry, error) {
	tenant, entry := broker.UIDInSubject(subject, 3), &storedpb.Entry{}
	if err := l.decrypt(ctx, tenant, entryPurpose, data, entry); err != nil {
		return tenant, nil, err
	}
	if err := decompressBody(entry.GetEvent()); err != nil {
		return tenant, nil, err
	}
	return tenant, entry, nil
}

// Erase replaces an event with its tombstone, which is a copy without the payload. The tombstone is stored first, so
// the event never disappears from the history, and DeleteOriginal can finish an erasure that was interrupted.
func (l *Log) Erase(ctx context.Context, tenant id.UID, tombstone *storedpb.Event) error {
	entry := &storedpb.Entry{Kind: &storedpb.Entry_Event{Event: tombstone}}
	ack, err := l.Append(ctx, tenant, erased, "", entry).Wait(ctx)
	if err != nil {
		return fmt.Errorf("store the tombstone: %w", err)
	}
	// For a repeated publish, JetStream returns the erased message's sequence, which must lead to the tombstone.
	if tombstone.GetIdempotencyKey() != "" {
		key := tombstoneKey(tenant, tombstone.GetErasedSeq())
		if _, err := l.state.Put(ctx, key, strconv.AppendUint(nil, ack.Seq, 10), kv.AnyRevision); err != nil {
			return fmt.Errorf("index the tombstone: %w", err)
		}
	}
	return l.DeleteOriginal(ctx, tenant, tombstone)
}

// DeleteOriginal securely deletes the message and the payload that tombstone replaces, if they still exist.
func (l *Log) DeleteOriginal(ctx context.Context, tenant id.UID, tombstone *storedpb.Event) error {
	if object := tombstone.GetObject(); object != "" {
		if err := l.DeleteObject(ctx, tenant, object); err != nil {
			return fmt.Errorf("delete the payload: %w", err)
		}
	}
	return l.broker.Events.SecureDelete(ctx, tombstone.GetErasedSeq())
}

// Tombstone returns the tombstone of the erased event that was stored at seq. Only events with an idempotency key can
// be found this way; for any other it returns broker.ErrNotFound.
func (l *Log) Tombstone(ctx context.Context, tenant id.UID, seq uint64) (Message[*storedpb.Entry], error) {
	index, err := l.state.Get(ctx, tombstoneKey(tenant, seq))
	if err != nil {
		return Message[*storedpb.Entry]{}, err
	}
	tombstoneSeq, err := strconv.ParseUint(string(index.Value), 10, 64)
	if err != nil {
		return Message[*storedpb.Entry]{}, broker.ErrNotFound
	}
	return l.Entry(ctx, tombstoneSeq)
}

func tombstoneKey(tenant id.UID, seq uint64) string {
	return fmt.Sprintf("tombstone.%s.%d", tenant, seq)
}
