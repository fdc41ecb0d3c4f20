// Package kv gives access to Ringback's two JetStream key-value buckets. REGISTRY holds tenants, keys, endpoints and
// event types for package registry. STATE holds small values that the dispatcher and ingest update by compare-and-set.
//
// The buckets are read and written through their underlying streams, not with jetstream.KeyValue. That type cannot
// securely delete one revision, which the erasure of keys needs. It does not return the revision of a deleted key, or
// the latest revision of the whole bucket, without further requests. It would also bypass group commit.
package kv

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/broker"
)

// AnyRevision makes a write unconditional.
const AnyRevision = ^uint64(0)

// operationHeader marks a message as a delete marker, in the format of JetStream's own key-value client.
const operationHeader = "KV-Operation"

// Bucket is a key-value bucket. A key consists of tokens that are valid in a subject, separated by dots.
type Bucket struct {
	stream *broker.Stream
	prefix string
}

// Entry is the latest value of a key.
type Entry struct {
	Key   string
	Value []byte
	// Revision is 0 if the key has never been written.
	Revision uint64
	// Present is false if the key has been deleted or never written.
	Present bool
	// Time is when the value was written.
	Time time.Time
}

// Registry returns the REGISTRY bucket.
func Registry(b *broker.Broker) *Bucket { return &Bucket{b.Registry, broker.RegistryPrefix} }

func (b *Bucket) entry(subject string, header nats.Header, data []byte, seq uint64, stored time.Time) Entry {
	return Entry{strings.TrimPrefix(subject, b.prefix), data, seq, header.Get(operationHeader) == "", stored}
}

// Get returns a key's entry. It reads from the leader, so it sees every write that has been acknowledged.
func (b *Bucket) Get(ctx context.Context, key string) (Entry, error) {
	msg, err := b.stream.GetLastMsgForSubject(ctx, b.prefix+key)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return Entry{Key: key}, nil
	}
	if err != nil {
		return Entry{}, broker.ClassifyError(err)
	}
	return b.entry(msg.Subject, msg.Header, msg.Data, msg.Sequence, msg.Time), nil
}

// Next returns the first entry written after a revision whose key matches pattern, or broker.ErrNotFound.
func (b *Bucket) Next(ctx context.Context, pattern string, after uint64) (Entry, error) {
	msg, err := b.stream.Next(ctx, b.prefix+pattern, after)
	if err != nil {
		return Entry{}, err
	}
	return b.entry(msg.Subject, msg.Header, msg.Data, msg.Sequence, msg.Time), nil
}

// Put writes value and returns the new revision. It returns broker.ErrConflict if the key is no longer at revision.
func (b *Bucket) Put(ctx context.Context, key string, value []byte, revision uint64) (uint64, error) {
	return b.write(ctx, key, value, revision, nats.Header{})
}

// PutIfLatest is like Put, but its condition is that the latest write to any key that matches pattern has the given
// revision. Get returns that revision for the pattern.
func (b *Bucket) PutIfLatest(
	ctx context.Context, key string, value []byte, pattern string, revision uint64,
) (uint64, error) {
	return b.write(ctx, key, value, revision, nats.Header{jetstream.ExpectedLastSubjSeqSubjHeader: {b.prefix + pattern}})
}

func ttlHeader(ttl time.Duration) nats.Header {
	return nats.Header{jetstream.MsgTTLHeader: {max(ttl, time.Second).String()}}
}

// PutWithTTL writes a value that JetStream removes after ttl. Watchers are not told of that removal.
func (b *Bucket) PutWithTTL(ctx context.Context, key string, value []byte, ttl time.Duration) (uint64, error) {
	return b.write(ctx, key, value, AnyRevision, ttlHeader(ttl))
}

// Delete writes a delete marker, under the same condition as Put.
func (b *Bucket) Delete(ctx context.Context, key string, revision uint64) (uint64, error) {
	return b.write(ctx, key, nil, revision, nats.Header{operationHeader: {"DEL"}})
}

func (b *Bucket) write(
	ctx context.Context, key string, value []byte, revision uint64, header nats.Header,
) (uint64, error) {
	if revision != AnyRevision {
		header.Set(jetstream.ExpectedLastSubjSeqHeader, strconv.FormatUint(revision, 10))
	}
	ack, err := b.stream.Write(&nats.Msg{Subject: b.prefix + key, Header: header, Data: value}).Wait(ctx)
	return ack.Seq, err
}

// SecureDelete removes one revision and overwrites it on disk. Watchers are not told.
func (b *Bucket) SecureDelete(ctx context.Context, revision uint64) error {
	return b.stream.SecureDelete(ctx, revision)
}

// Purge removes every key that matches pattern. Watchers are not told.
func (b *Bucket) Purge(ctx context.Context, pattern string) error {
	return b.stream.PurgeSubject(ctx, b.prefix+pattern)
}

// Verify returns the state of the bucket's stream, whose sequences are the revisions. See broker.Stream.Verify.
func (b *Bucket) Verify(ctx context.Context) (broker.StreamState, error) { return b.stream.Verify(ctx) }

// LastRevision returns the latest revision of the whole bucket. Unlike Verify, it does not notice that the bucket has
// been replaced.
func (b *Bucket) LastRevision(ctx context.Context) (uint64, error) {
	return b.stream.LastSeqFromLeader(ctx, b.prefix+"never-written")
}

// Retry calls operation, and repeats it during a short outage of the bucket. See broker.Stream.Retry.
func (b *Bucket) Retry(ctx context.Context, operation func() error) error {
	return b.stream.Retry(ctx, operation)
}

// Holds reports whether the bucket still has the entry that was written at a revision and a time.
func (b *Bucket) Holds(ctx context.Context, revision uint64, written time.Time) (bool, error) {
	msg, err := b.stream.Get(ctx, revision)
	if errors.Is(err, broker.ErrNotFound) {
		return false, nil
	}
	return err == nil && msg.Time.Equal(written), err
}

// LastState returns the result of the latest Verify. The broker calls that every few seconds.
func (b *Bucket) LastState() broker.StreamState { return b.stream.LastState() }

// Interruptions returns a number that grows whenever the bucket may have been replaced.
func (b *Bucket) Interruptions() uint64 { return b.stream.Interruptions() }

// Watcher returns every entry of a bucket, oldest first, and then each change.
type Watcher struct {
	bucket *Bucket
	reader *broker.Reader
}

// Watch returns a Watcher, which the caller must close.
func (b *Bucket) Watch() *Watcher {
	return &Watcher{b, b.stream.ReadStrictly(b.prefix+">", 0, broker.DefaultPrefetch)}
}

// Next waits for the next entry. It returns broker.ErrReplaced if the entries that it has returned may no longer be
// those of the bucket.
func (w *Watcher) Next(ctx context.Context) (Entry, error) {
	msg, err := w.reader.Next(ctx)
	if err != nil {
		return Entry{}, err
	}
	return w.bucket.entry(msg.Subject(), msg.Headers(), msg.Data(), msg.Seq, msg.Time), nil
}

// Close stops watching.
func (w *Watcher) Close() { w.reader.Close() }

// SetAside keeps a copy of an entry that cannot be decoded. See broker.Stream.SetAside.
func (b *Bucket) SetAside(ctx context.Context, entry Entry, cause error) error {
	return b.stream.SetAside(ctx, entry.Revision, entry.Value, cause)
}
