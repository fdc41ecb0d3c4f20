package broker

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/id"
)

// ObjectName returns the name under which the object store keeps one of a tenant's payloads.
func ObjectName(tenant id.UID, name string) string { return tenant.String() + "." + name }

// ReplacedRecordsKey returns the key in STATE that holds the sequence of the copy that replaced a message of ATTEMPTS.
func ReplacedRecordsKey(seq uint64) string { return fmt.Sprint("replaced.", seq) }

// erasedHeader is set on the tombstone of an event whose body was inline. It holds the event's sequence and the size of
// its body, so that package usage can subtract them without decrypting anything. The copy that replaces a message of
// ATTEMPTS has it too.
const erasedHeader = "Ringback-Erased"

// ErasedHeader returns the header for a tombstone that replaces the event at seq.
func ErasedHeader(seq uint64, bodySize int64) nats.Header {
	return nats.Header{erasedHeader: {fmt.Sprint(seq, bodySize)}}
}

// ParseErased returns the arguments of ErasedHeader. ok is false if header is not that of a tombstone.
func ParseErased(header nats.Header) (seq uint64, bodySize int64, ok bool) {
	value := header.Get(erasedHeader)
	if value == "" {
		return 0, 0, false
	}
	_, err := fmt.Sscan(value, &seq, &bodySize)
	return seq, bodySize, err == nil
}

// EraseTenant frees the space that a deleted tenant's messages take. JetStream does not overwrite purged messages; it
// is the deletion of the tenant's key that makes them unreadable.
func (b *Broker) EraseTenant(ctx context.Context, tenant id.UID) error {
	uid := tenant.String()
	return errors.Join(
		b.Events.PurgeSubject(ctx, EventsPrefix+"*."+uid),
		b.Events.PurgeSubject(ctx, EventsPrefix+"*."+uid+OrderedSuffix),
		b.Attempts.PurgeSubject(ctx, AttemptsPrefix+uid),
		b.Retries.PurgeSubject(ctx, WaitingPrefix+uid+".*"),
		b.Lanes.PurgeSubject(ctx, LanesPrefix+"*."+uid+".*"),
		b.Lanes.PurgeSubject(ctx, KeyedLanesPrefix+"*."+uid+".>"),
		b.Batches.PurgeSubject(ctx, WaitingBatchesPrefix+uid+".>"),
		b.Batches.PurgeSubject(ctx, QueuedBatchesPrefix+"*."+uid+".>"),
		b.State.PurgeSubject(ctx, StatePrefix+"*."+uid+".*"),
		b.eraseObjects(ctx, tenant),
	)
}

// EraseObject securely deletes an object's metadata, which holds its encryption key, and then purges its chunks. It
// returns nil if the object does not exist.
func (b *Broker) EraseObject(ctx context.Context, name string) error {
	info, err := b.Objects.GetInfo(ctx, name)
	if errors.Is(err, jetstream.ErrObjectNotFound) {
		return nil
	}
	if err != nil {
		return ClassifyError(err)
	}
	meta, err := b.Payloads.GetLastMsgForSubject(ctx, objectMetaPrefix+base64.URLEncoding.EncodeToString([]byte(name)))
	if err != nil {
		return ClassifyError(err)
	}
	if err := b.Payloads.SecureDelete(ctx, meta.Sequence); err != nil {
		return err
	}
	return b.Payloads.PurgeSubject(ctx, ObjectChunksPrefix+info.NUID)
}

func (b *Broker) eraseObjects(ctx context.Context, tenant id.UID) error {
	info, err := b.Payloads.Info(ctx, jetstream.WithSubjectFilter(objectMetaPrefix+"*"))
	if err != nil {
		return ClassifyError(err)
	}
	for subject := range info.State.Subjects {
		// A name that does not decode belongs to no tenant, and fails the prefix test below.
		name, _ := base64.URLEncoding.DecodeString(strings.TrimPrefix(subject, objectMetaPrefix))
		if !strings.HasPrefix(string(name), ObjectName(tenant, "")) {
			continue
		}
		if err := b.EraseObject(ctx, string(name)); err != nil {
			return err
		}
	}
	return nil
}
