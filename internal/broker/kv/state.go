package kv

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"time"

	"github.com/nats-io/nats.go"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// State is the STATE bucket. Its keys expire after the retention. Those that belong to a tenant have the form
// kind.tenant.name.
type State struct {
	*Bucket
	logger *slog.Logger
}

// NewState returns the STATE bucket.
func NewState(b *broker.Broker) *State {
	return &State{&Bucket{b.State, broker.StatePrefix}, b.Logger()}
}

// Versioned is a decoded value of STATE together with the revision at which it was read.
type Versioned[T proto.Message] struct {
	// Value is an empty message, not nil, if nothing is stored.
	Value   T
	Present bool

	bucket   *Bucket
	key      string
	revision uint64
}

// Revision returns the revision at which the value was read or last saved, or 0 if the key does not exist.
func (v *Versioned[T]) Revision() uint64 { return v.revision }

// Save stores Value. It returns broker.ErrConflict if the key has been written since it was read.
func (v *Versioned[T]) Save(ctx context.Context) error { return v.save(ctx, nats.Header{}) }

// SaveWithTTL is like Save, for a value that JetStream removes after ttl.
func (v *Versioned[T]) SaveWithTTL(ctx context.Context, ttl time.Duration) error {
	return v.save(ctx, ttlHeader(ttl))
}

func (v *Versioned[T]) save(ctx context.Context, header nats.Header) error {
	data, err := proto.Marshal(v.Value)
	if err != nil {
		return fmt.Errorf("encode %s: %w", v.key, err)
	}
	revision, err := v.bucket.write(ctx, v.key, data, v.revision, header)
	if err != nil {
		return err
	}
	v.revision, v.Present = revision, true
	return nil
}

// Remove deletes the revision that was read, without leaving a delete marker. JetStream does not record on disk that a
// revision has been overwritten, so an earlier value of the key can come back after the server crashes.
func (v *Versioned[T]) Remove(ctx context.Context) error {
	return v.bucket.stream.Delete(ctx, v.revision)
}

// decode unmarshals an entry. An entry that cannot be decoded is set aside, and then treated as absent.
func decode[T proto.Message](ctx context.Context, bucket *Bucket, entry Entry, into T) (*Versioned[T], error) {
	v := &Versioned[T]{Value: into, Present: entry.Present, bucket: bucket, key: entry.Key, revision: entry.Revision}
	if err := proto.Unmarshal(entry.Value, into); err != nil {
		proto.Reset(into)
		v.Present = false
		return v, bucket.SetAside(ctx, entry, err)
	}
	return v, nil
}

func load[T proto.Message](
	ctx context.Context, s *State, kind string, tenant id.UID, name string, into T,
) (*Versioned[T], error) {
	entry, err := s.Get(ctx, kind+"."+tenant.String()+"."+name)
	if err != nil {
		return nil, err
	}
	return decode(ctx, s.Bucket, entry, into)
}

// Window reads the coalescing window that the delivery has joined.
func (s *State) Window(ctx context.Context, d *storedpb.QueuedDelivery) (*Versioned[*storedpb.Window], error) {
	return load(ctx, s, "window", id.UID(d.GetTenant()), d.GetWindow(), &storedpb.Window{})
}

// OrderedHead reads the retry progress of the delivery that last failed at the head of d's ordered lane. That progress
// is kept here because a message in a lane cannot be changed, and publishing it again would move it to the back.
func (s *State) OrderedHead(
	ctx context.Context, d *storedpb.QueuedDelivery,
) (*Versioned[*storedpb.QueuedDelivery], error) {
	return load(ctx, s, "head", id.UID(d.GetTenant()), id.UID(d.GetEndpoint()).String(), &storedpb.QueuedDelivery{})
}

// SubjectLock reads the lock on the queue of d's subject.
func (s *State) SubjectLock(
	ctx context.Context, d *storedpb.QueuedDelivery,
) (*Versioned[*storedpb.SubjectLock], error) {
	name := id.UID(d.GetEndpoint()).String() + "-" + id.UID(d.GetSubjectKey()).String()
	return load(ctx, s, broker.SubjectLockKind, id.UID(d.GetTenant()), name, &storedpb.SubjectLock{})
}

// ManualAttempt reads which manual retry of a delivery was last started.
func (s *State) ManualAttempt(
	ctx context.Context, d *storedpb.QueuedDelivery,
) (*Versioned[*storedpb.ManualAttempt], error) {
	name := id.FromBytes(d.GetDelivery()).String()
	return load(ctx, s, "manual", id.UID(d.GetTenant()), name, &storedpb.ManualAttempt{})
}

// Lease reads the lease on a task that only one process may run.
func (s *State) Lease(ctx context.Context, task string) (*Versioned[*storedpb.Lease], error) {
	return load(ctx, s, broker.LeaseKind, id.System, task, &storedpb.Lease{})
}

// SavedResponse reads the response that is saved for an idempotency key, or the claim on that key.
func (s *State) SavedResponse(ctx context.Context, name string) (*Versioned[*storedpb.SavedResponse], error) {
	return load(ctx, s, "response", id.System, name, &storedpb.SavedResponse{})
}

// Job reads a background job, such as a replay.
func (s *State) Job(ctx context.Context, tenant id.UID, job id.ID) (*Versioned[*storedpb.Job], error) {
	return load(ctx, s, "job", tenant, job.String(), &storedpb.Job{})
}

// Jobs yields the jobs that were last saved after a revision, each with its current revision. Callers poll it, so it
// simply stops if the broker is unavailable.
func (s *State) Jobs(ctx context.Context, after uint64) iter.Seq2[uint64, *storedpb.Job] {
	return savedAfter(ctx, s, "job", after, func() *storedpb.Job { return &storedpb.Job{} })
}

// Recovery reads the job of a recovery.
func (s *State) Recovery(ctx context.Context, tenant id.UID, job id.ID) (*Versioned[*storedpb.RecoveryJob], error) {
	return load(ctx, s, "recovery", tenant, job.String(), &storedpb.RecoveryJob{})
}

// Recoveries is like Jobs, for the jobs of recoveries.
func (s *State) Recoveries(ctx context.Context, after uint64) iter.Seq2[uint64, *storedpb.RecoveryJob] {
	return savedAfter(ctx, s, "recovery", after, func() *storedpb.RecoveryJob { return &storedpb.RecoveryJob{} })
}

func savedAfter[T proto.Message](
	ctx context.Context, s *State, kind string, after uint64, empty func() T,
) iter.Seq2[uint64, T] {
	return func(yield func(uint64, T) bool) {
		for {
			entry, err := s.Next(ctx, kind+".*.*", after)
			var job *Versioned[T]
			if err == nil {
				job, err = decode(ctx, s.Bucket, entry, empty())
			}
			if err != nil {
				if !errors.Is(err, broker.ErrNotFound) {
					s.logger.Debug("cannot list the jobs", "error", err)
				}
				return
			}
			after = entry.Revision
			if job.Present && !yield(after, job.Value) {
				return
			}
		}
	}
}
