package broker

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/id"
)

const (

	// EpochKey names the metadata entry that holds a stream's epoch: a random value that the stream gets when it is
	// created, and keeps through backup and restore.
	EpochKey = "ringback.epoch"

	// UploadTTL is how long after an upload an event may still refer to the payload.
	UploadTTL = 24 * time.Hour

	notesRetention = 400 * 24 * time.Hour
	maxConsumers   = 1_000_000
	// unreachableLimit is a per-subject message limit that is never reached. Setting any such limit makes JetStream
	// halve the stream's block size to 4 MiB. That matters because reading one old message loads its whole block, and
	// the stream's writes wait meanwhile.
	unreachableLimit = 1 << 50
)

// layout returns the configuration that this version needs for each stream, keyed by the field that holds the stream.
func (b *Broker) layout() map[**Stream]jetstream.StreamConfig {
	c := b.config
	bucket := func(name string, maxAge time.Duration) jetstream.StreamConfig {
		return jetstream.StreamConfig{
			Name: "KV_" + name, Subjects: []string{"$KV." + name + ".>"}, MaxAge: maxAge,
			MaxMsgsPerSubject: 1, AllowRollup: true, AllowMsgTTL: true,
		}
	}
	return map[**Stream]jetstream.StreamConfig{
		&b.Events: {
			Name: "RINGBACK_EVENTS", Subjects: []string{EventsPrefix + ">"}, MaxAge: c.Retention,
			Duplicates: min(c.IdempotencyWindow, c.Retention), AllowAtomicPublish: true, AllowDirect: true,
			MaxMsgsPerSubject: unreachableLimit,
		},
		&b.Attempts: {
			Name: "RINGBACK_ATTEMPTS", Subjects: []string{AttemptsPrefix + ">"}, MaxAge: c.Retention,
			AllowAtomicPublish: true, AllowDirect: true, MaxMsgsPerSubject: unreachableLimit,
		},
		&b.Retries: {
			Name: "RINGBACK_RETRIES", Subjects: []string{"ringback.retries.>"}, Retention: jetstream.WorkQueuePolicy,
			Duplicates: max(2*time.Minute, 2*c.AckWait), AllowMsgSchedules: true, AllowRollup: true,
		},
		&b.Lanes: {
			Name: "RINGBACK_LANES", Subjects: []string{LanesPrefix + ">", KeyedLanesPrefix + ">"},
			Retention: jetstream.WorkQueuePolicy, Duplicates: max(time.Minute, 2*c.AckWait),
			AllowAtomicPublish: true, AllowRollup: true, AllowMsgTTL: true,
		},
		&b.Batches: {
			Name: "RINGBACK_BATCHES", Subjects: []string{BatchesPrefix + ">"}, Retention: jetstream.WorkQueuePolicy,
			Duplicates: max(2*time.Minute, 2*c.AckWait), AllowMsgSchedules: true, AllowRollup: true,
		},
		&b.Notes: {Name: "RINGBACK_NOTES", Subjects: []string{"ringback.notes.>"}, MaxAge: notesRetention},
		&b.Payloads: {
			Name: "OBJ_" + payloadsBucket, MaxAge: c.Retention + UploadTTL, AllowRollup: true,
			Subjects: []string{ObjectChunksPrefix + ">", objectMetaPrefix + ">"},
		},
		&b.Registry: bucket(registryBucket, 0),
		&b.State:    bucket(stateBucket, c.Retention),
	}
}

// ensureStreams creates or upgrades each stream that an earlier call has not already set up.
func (b *Broker) ensureStreams(ctx context.Context) error {
	for field, want := range b.layout() {
		if *field != nil {
			continue
		}
		handle, err := b.ensureStream(ctx, want)
		if err != nil {
			return fmt.Errorf("stream %s: %w", want.Name, b.explainLimit(err))
		}
		*field = newStream(b, handle)
	}
	objects, err := b.js.ObjectStore(ctx, payloadsBucket)
	if err != nil {
		return fmt.Errorf("open the object store: %w", err)
	}
	b.Objects = objects
	b.upgraded.Store(formatOf(b.Events.CachedInfo().Config) == format)
	return nil
}

// ensureStream creates or upgrades one stream. Many processes may run it at once: only one creates the stream, and all
// of them request the same upgrade.
func (b *Broker) ensureStream(ctx context.Context, want jetstream.StreamConfig) (jetstream.Stream, error) {
	want.Replicas, want.MaxConsumers = b.config.Replicas, maxConsumers
	if b.consumerLimit > 0 {
		want.MaxConsumers = -1 // JetStream rejects a stream whose limit exceeds the account's, which applies anyway.
	}
	want.Metadata = map[string]string{formatKey: strconv.Itoa(format)}
	if !want.AllowMsgSchedules { // JetStream does not allow DiscardNew together with schedules.
		want.Discard = jetstream.DiscardNew
	}
	handle, err := b.js.Stream(ctx, want.Name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		want.Metadata[EpochKey] = id.NewUID().String()
		handle, err = b.js.CreateStream(ctx, want)
		if !errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
			return handle, err
		}
		handle, err = b.js.Stream(ctx, want.Name)
	}
	if err != nil {
		return nil, err
	}
	have := handle.CachedInfo().Config
	if found := formatOf(have); found > format {
		return nil, permanentError{
			fmt.Errorf("it has format %d, and this version of Ringback knows %d at most", found, format),
		}
	}
	if upgraded := upgrade(have, want); !reflect.DeepEqual(upgraded, have) {
		b.config.Logger.Info("upgrading a stream", "stream", want.Name)
		return b.js.UpdateStream(ctx, upgraded)
	}
	return handle, nil
}

// upgrade returns have, extended with everything that want needs. It never lowers a limit, because an operator may
// have raised it on purpose. It leaves the stream's format as it is: see finishUpgrade.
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
	if have.MaxConsumers == maxConsumers || have.MaxConsumers == -1 { // The account's limit may have come or gone.
		have.MaxConsumers = want.MaxConsumers
	}
	have.AllowAtomicPublish = have.AllowAtomicPublish || want.AllowAtomicPublish
	have.AllowMsgSchedules = have.AllowMsgSchedules || want.AllowMsgSchedules
	have.AllowMsgTTL = have.AllowMsgTTL || want.AllowMsgTTL
	have.AllowRollup = have.AllowRollup || want.AllowRollup
	have.AllowDirect = want.AllowDirect
	return have
}
