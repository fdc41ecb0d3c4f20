package broker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/id"
)

// The subjects. Where one ends in a dot, the comment says what follows.
const (
	eventsSubject   = "ringback.events."          // class, tenant, and orderedSuffix if a target is ordered
	attemptsSubject = "ringback.attempts."        // tenant
	waitingSubject  = "ringback.retries.waiting." // tenant, delivery
	dueSubject      = "ringback.retries.due"
	lanesSubject    = "ringback.lanes." // kind, tenant, endpoint or host
	cursorSubject   = "ringback.lanes.cursor"
	trailSubject    = "ringback.notes.trail." // a digest of the tenant's id
	asideSubject    = "ringback.notes.aside." // stream
	orderedSuffix   = ".ordered"

	// These two are not stored.
	presenceSubject = "ringback.presence"
	openedSubject   = "ringback.opened"

	registryBucket = "RINGBACK_REGISTRY"
	stateBucket    = "RINGBACK_STATE"
	payloadsBucket = "RINGBACK_PAYLOADS"
)

const (
	// format is the version of the layout and the messages, kept in each stream's metadata.
	format    = 1
	formatKey = "ringback.format"
	// epochKey holds a random name that a stream gets when it is created, and keeps through backups.
	epochKey = "ringback.epoch"

	// UploadLife is how long after its upload a payload can be named by an event.
	UploadLife = 24 * time.Hour

	notesLife    = 400 * 24 * time.Hour
	maxConsumers = 1_000_000
	// With any limit for each subject, the broker halves a stream's blocks to 4 MiB. To read one old message it loads a
	// whole block, and the stream's writes wait for that.
	neverReached = 1 << 50
)

// A stream is one of the broker's streams.
type stream struct {
	jetstream.Stream
	name string
	// writer is the group commit that the stream's writers share.
	writer *writer
}

// layout is each stream as this version wants it.
func (b *Broker) layout() map[**stream]jetstream.StreamConfig {
	c := b.config
	table := func(bucket string, maxAge time.Duration) jetstream.StreamConfig {
		return jetstream.StreamConfig{
			Name: "KV_" + bucket, Subjects: []string{"$KV." + bucket + ".>"}, MaxAge: maxAge,
			MaxMsgsPerSubject: 1, AllowRollup: true, AllowMsgTTL: true,
		}
	}
	return map[**stream]jetstream.StreamConfig{
		&b.events: {
			Name: "RINGBACK_EVENTS", Subjects: []string{eventsSubject + ">"}, MaxAge: c.Retention,
			Duplicates: min(c.IdempotencyWindow, c.Retention), AllowAtomicPublish: true, AllowDirect: true,
			MaxMsgsPerSubject: neverReached,
		},
		&b.attempts: {
			Name: "RINGBACK_ATTEMPTS", Subjects: []string{attemptsSubject + ">"}, MaxAge: c.Retention,
			AllowAtomicPublish: true, AllowDirect: true, MaxMsgsPerSubject: neverReached,
		},
		&b.retries: {
			Name: "RINGBACK_RETRIES", Subjects: []string{"ringback.retries.>"}, Retention: jetstream.WorkQueuePolicy,
			Duplicates: max(2*time.Minute, 2*c.Takeover), AllowMsgSchedules: true, AllowRollup: true,
		},
		&b.lanes: {
			Name: "RINGBACK_LANES", Subjects: []string{lanesSubject + ">"}, Retention: jetstream.WorkQueuePolicy,
			Duplicates: max(time.Minute, 2*c.Takeover), AllowAtomicPublish: true, AllowRollup: true,
		},
		&b.notes: {Name: "RINGBACK_NOTES", Subjects: []string{"ringback.notes.>"}, MaxAge: notesLife},
		&b.payloads: {
			Name: "OBJ_" + payloadsBucket, MaxAge: c.Retention + UploadLife, AllowRollup: true,
			Subjects: []string{"$O." + payloadsBucket + ".C.>", "$O." + payloadsBucket + ".M.>"},
		},
		&b.registry.stream: table(registryBucket, 0),
		&b.state.stream:    table(stateBucket, c.Retention),
	}
}

func (b *Broker) ensureStreams(ctx context.Context) (err error) {
	b.registry = &Table{broker: b, prefix: "$KV." + registryBucket + "."}
	b.state = &Table{broker: b, prefix: "$KV." + stateBucket + "."}
	for field, want := range b.layout() {
		if *field != nil {
			continue
		}
		handle, err := b.ensure(ctx, want)
		if err != nil {
			return fmt.Errorf("stream %s: %w", want.Name, err)
		}
		*field = &stream{Stream: handle, name: want.Name, writer: b.newWriter(handle)}
	}
	b.objects, err = b.js.ObjectStore(ctx, payloadsBucket)
	return err
}

// ensure is safe to run in many processes at once: one creates the stream, and all ask for the same upgrade.
func (b *Broker) ensure(ctx context.Context, want jetstream.StreamConfig) (jetstream.Stream, error) {
	want.Replicas, want.MaxConsumers = b.config.Replicas, maxConsumers
	want.Metadata = map[string]string{formatKey: strconv.Itoa(format)}
	if !want.AllowMsgSchedules {
		want.Discard = jetstream.DiscardNew
	}
	handle, err := b.js.Stream(ctx, want.Name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		want.Metadata[epochKey] = id.NewUID().String()
		if handle, err = b.js.CreateStream(ctx, want); !errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
			return handle, err
		}
		handle, err = b.js.Stream(ctx, want.Name)
	}
	if err != nil {
		return nil, err
	}
	have := handle.CachedInfo().Config
	if found, _ := strconv.Atoi(have.Metadata[formatKey]); found > format {
		return nil, refusal{fmt.Errorf("it has format %d, and this version of Ringback knows %d at most", found, format)}
	}
	if upgraded := upgrade(have, want); !reflect.DeepEqual(upgraded, have) {
		b.config.Logger.Info("upgrading a stream", "stream", want.Name)
		return b.js.UpdateStream(ctx, upgraded)
	}
	return handle, nil
}

// upgrade is have with all that want needs. No limit is lowered: an operator may have raised it.
func upgrade(have, want jetstream.StreamConfig) jetstream.StreamConfig {
	for _, subject := range want.Subjects {
		if !slices.Contains(have.Subjects, subject) {
			have.Subjects = append(slices.Clone(have.Subjects), subject)
		}
	}
	if have.MaxAge != 0 && (want.MaxAge == 0 || want.MaxAge > have.MaxAge) {
		have.MaxAge = want.MaxAge
	}
	have.Duplicates = max(have.Duplicates, want.Duplicates)
	have.Replicas = max(have.Replicas, want.Replicas)
	have.Discard = want.Discard
	have.AllowAtomicPublish = have.AllowAtomicPublish || want.AllowAtomicPublish
	have.AllowMsgSchedules = have.AllowMsgSchedules || want.AllowMsgSchedules
	have.AllowMsgTTL = have.AllowMsgTTL || want.AllowMsgTTL
	have.AllowRollup = have.AllowRollup || want.AllowRollup
	have.AllowDirect = want.AllowDirect
	metadata := map[string]string{}
	maps.Copy(metadata, have.Metadata)
	metadata[formatKey] = want.Metadata[formatKey]
	have.Metadata = metadata
	return have
}

// tenantIn is the uid in the subject's token at this index, or 0.
func tenantIn(subject string, index int) id.UID {
	for token := range strings.SplitSeq(subject, ".") {
		if index == 0 {
			if uid, ok := id.ParseUID(token); ok {
				return uid
			}
			break
		}
		index--
	}
	return 0
}

// EraseTenant frees the space that a deleted tenant's messages take. Destroying its key is what makes them unreadable.
func (b *Broker) EraseTenant(ctx context.Context, tenant id.UID) error {
	uid := tenant.String()
	return errors.Join(
		b.events.purge(ctx, eventsSubject+"*."+uid),
		b.events.purge(ctx, eventsSubject+"*."+uid+orderedSuffix),
		b.attempts.purge(ctx, attemptsSubject+uid),
		b.retries.purge(ctx, waitingSubject+uid+".*"),
		b.lanes.purge(ctx, lanesSubject+"*."+uid+".*"),
		b.state.Purge(ctx, "*."+uid+".*"),
		b.eraseObjects(ctx, tenant),
	)
}

func (s *stream) purge(ctx context.Context, subject string) error {
	return s.Purge(ctx, jetstream.WithPurgeSubject(subject))
}

// shred overwrites a message on disk. One that is gone already is no error.
func (s *stream) shred(ctx context.Context, seq uint64) error {
	err := s.SecureDeleteMsg(ctx, seq)
	if err != nil {
		if _, again := s.GetMsg(ctx, seq); errors.Is(again, jetstream.ErrMsgNotFound) {
			return nil
		}
	}
	return err
}
