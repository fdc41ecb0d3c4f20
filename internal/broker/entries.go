package broker

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// A Class is the feed on which dispatchers get an entry.
type Class string

// The classes.
const (
	Live   Class = "live"
	erased Class = "erased" // A tombstone, which no dispatcher needs.
)

// BulkFeeds is how many bursts can queue apart from each other.
const BulkFeeds = 4

// Bulk is the nth class for bursts.
func Bulk(n int) Class { return Class("bulk" + strconv.Itoa(n)) }

// headerRoom is the part of a message's size limit that is left for its headers.
const headerRoom = 1024

// Append adds an entry to EVENTS. Entries of one class are stored in the order of the calls.
// One whose key, if it has one, was used within the idempotency window is not stored, but reported as a duplicate.
func (l *Log) Append(ctx context.Context, tenant id.UID, class Class, key string, entry *storedpb.Entry) *Write {
	data, err := l.seal(ctx, tenant, entryPurpose, entry)
	if err != nil {
		return failedWrite(err)
	}
	if most := l.broker.conn.MaxPayload(); most > 0 && int64(len(data)+headerRoom) > most {
		return failedWrite(apierr.TooLarge("event", fmt.Sprintf("%d bytes for one stored message, with the ids of its endpoints", most)))
	}
	msg := &nats.Msg{Subject: eventsSubject + string(class) + "." + tenant.String(), Data: data}
	if class != erased && hasOrdered(entry) {
		msg.Subject += orderedSuffix
	}
	if key != "" {
		msg.Header = nats.Header{jetstream.MsgIDHeader: {Digest(tenant.String(), key)}}
	}
	return l.broker.events.writer.add(&Write{msg: msg, yields: class != Live})
}

func hasOrdered(entry *storedpb.Entry) bool {
	return slices.ContainsFunc(entry.GetEvent().GetTargets(), (*storedpb.Target).GetOrdered) ||
		slices.ContainsFunc(entry.GetReplayPage().GetTickets(), (*storedpb.QueuedDelivery).GetOrdered)
}

// Digest turns any texts into one token that is fit for a subject or a key.
func Digest(texts ...string) string {
	hash := sha256.New()
	for _, text := range texts {
		hash.Write([]byte(strconv.Itoa(len(text)) + ":" + text))
	}
	return base64.RawURLEncoding.EncodeToString(hash.Sum(nil)[:18])
}

// Entry reads one entry of EVENTS. It is ErrNotFound once the entry is erased or past retention.
func (l *Log) Entry(ctx context.Context, seq uint64) (Stored[*storedpb.Entry], error) {
	msg, err := l.broker.fetch(ctx, l.broker.events, seq)
	if err != nil {
		return Stored[*storedpb.Entry]{}, err
	}
	tenant, entry, err := l.openEntry(ctx, msg.Subject, msg.Data)
	return Stored[*storedpb.Entry]{Seq: seq, Tenant: tenant, Value: entry}, err
}

func (l *Log) openEntry(ctx context.Context, subject string, data []byte) (id.UID, *storedpb.Entry, error) {
	tenant, entry := tenantIn(subject, 3), &storedpb.Entry{}
	if err := l.unseal(ctx, tenant, entryPurpose, data, entry); err != nil {
		return tenant, nil, err
	}
	return tenant, entry, nil
}

// Erase destroys the payload of the event that tombstone replaces. The tombstone is stored first, so the event
// never leaves the history, and an erasure that was cut short can be finished by Shred.
func (l *Log) Erase(ctx context.Context, tenant id.UID, tombstone *storedpb.Event) error {
	entry := &storedpb.Entry{Kind: &storedpb.Entry_Event{Event: tombstone}}
	receipt, err := l.Append(ctx, tenant, erased, "", entry).Wait(ctx)
	if err != nil {
		return err
	}
	if tombstone.GetIdempotencyKey() != "" {
		key := tombstoneKey(tenant, tombstone.GetErasedSeq())
		if _, err := l.broker.state.Put(ctx, key, strconv.AppendUint(nil, receipt.Seq, 10), AnyRevision); err != nil {
			return err
		}
	}
	return l.Shred(ctx, tenant, tombstone)
}

// Shred overwrites what tombstone replaces, if that is still there.
func (l *Log) Shred(ctx context.Context, tenant id.UID, tombstone *storedpb.Event) error {
	if object := tombstone.GetObject(); object != "" {
		if err := l.DeleteObject(ctx, tenant, object); err != nil {
			return err
		}
	}
	return explain(l.broker.events.shred(ctx, tombstone.GetErasedSeq()))
}

// Tombstone is what replaced the erased event at seq, if that had an idempotency key. Otherwise it is ErrNotFound.
func (l *Log) Tombstone(ctx context.Context, tenant id.UID, seq uint64) (Stored[*storedpb.Entry], error) {
	row, err := l.broker.state.Get(ctx, tombstoneKey(tenant, seq))
	if err != nil {
		return Stored[*storedpb.Entry]{}, err
	}
	if seq, err = strconv.ParseUint(string(row.Value), 10, 64); err != nil {
		return Stored[*storedpb.Entry]{}, ErrNotFound
	}
	return l.Entry(ctx, seq)
}

func tombstoneKey(tenant id.UID, seq uint64) string {
	return fmt.Sprintf("tombstone.%s.%d", tenant, seq)
}
