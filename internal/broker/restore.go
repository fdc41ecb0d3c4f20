package broker

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker/backupfile"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// electionTimeout is how long a restored stream may take to get a leader.
const electionTimeout = 30 * time.Second

// ErrNotEmpty is returned by Restore if the target already has one of Ringback's streams.
var ErrNotEmpty = errors.New("the target is not empty")

// Restore creates the streams from a backup that has been verified. The broker must have none of them. If Restore
// fails, it deletes those that it has created.
func Restore(ctx context.Context, config Config, file *backupfile.Reader) error {
	if found := file.Header.GetFormat(); found > format {
		return fmt.Errorf("the backup has format %d, and this version of Ringback knows %d at most", found, format)
	}
	if err := config.validateDomain(); err != nil {
		return err
	}
	conn, err := dial(config)
	if err != nil {
		return fmt.Errorf("connect to NATS: %w", err)
	}
	defer conn.Close()
	r := &restorer{Broker: &Broker{config: config, Conn: conn}, file: file}
	r.js, err = newJetStream(conn, config.Domain)
	if err != nil {
		return fmt.Errorf("create the JetStream client: %w", err)
	}
	if err := r.checkAccount(ctx); err != nil {
		return err
	}
	if err := r.checkEmpty(ctx); err != nil {
		return err
	}
	if err := r.run(ctx); err != nil {
		return errors.Join(err, r.undo(context.WithoutCancel(ctx)))
	}
	return nil
}

// restorer applies the records of a backup. Its Broker has a connection, but no streams.
type restorer struct {
	*Broker
	file    *backupfile.Reader
	created []string // The streams whose restore has begun. The last is the current one.

	record *storedpb.BackupRecord // The record to apply next, unless err is set.
	err    error
}

func (r *restorer) advance() { r.record, r.err = r.file.Next() }

func (r *restorer) checkEmpty(ctx context.Context) error {
	for _, want := range r.layout() {
		_, err := r.js.Stream(ctx, want.Name)
		if err == nil {
			return fmt.Errorf("%w: NATS already has the stream %s", ErrNotEmpty, want.Name)
		}
		if !errors.Is(err, jetstream.ErrStreamNotFound) {
			return fmt.Errorf("look for the stream %s: %w", want.Name, err)
		}
	}
	return nil
}

func (r *restorer) run(ctx context.Context) error {
	for r.advance(); r.err == nil; {
		stream := r.record.GetStream()
		if stream == nil {
			return fmt.Errorf("%w: it has a record that this version of Ringback does not expect", backupfile.ErrDamaged)
		}
		if err := r.restoreStream(ctx, stream); err != nil {
			return fmt.Errorf("restore %s: %w", stream.GetName(), err)
		}
	}
	if !errors.Is(r.err, io.EOF) {
		return r.err
	}
	if err := r.dropStaleState(ctx); err != nil {
		return err
	}
	return r.releaseSubjectLocks(ctx)
}

// restoreStream applies the records up to the beginning of the next stream.
func (r *restorer) restoreStream(ctx context.Context, stream *storedpb.BackupStream) error {
	subject, err := r.beginRestore(ctx, stream)
	if err != nil {
		return err
	}
	r.created = append(r.created, stream.GetName())
	r.advance()
	if err := r.sendSnapshot(ctx, subject, &chunkReader{restorer: r}); err != nil {
		return err
	}
	if err := r.awaitLeader(ctx, stream.GetName()); err != nil {
		return err
	}
	for ; ; r.advance() {
		switch {
		case r.record.GetMessage() != nil:
			err = r.publish(ctx, r.record.GetMessage())
		case r.record.GetConsumer() != nil:
			err = r.createConsumer(ctx, stream.GetName(), r.record.GetConsumer())
		default:
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// chunkReader reads the consecutive chunks that begin at the restorer's current record.
type chunkReader struct {
	*restorer
	unread []byte
}

func (r *chunkReader) Read(p []byte) (int, error) {
	if len(r.unread) == 0 {
		r.unread = r.record.GetChunk()
		if len(r.unread) == 0 {
			return 0, cmp.Or(r.err, io.EOF)
		}
		r.advance()
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

// awaitLeader waits until the stream has a leader, and all of its replicas have the restored messages.
func (r *restorer) awaitLeader(ctx context.Context, name string) error {
	behind := func(peer *jetstream.PeerInfo) bool { return !peer.Current && !peer.Offline }
	for giveUp := time.Now().Add(electionTimeout); Sleep(ctx, 10*time.Millisecond); {
		stream, err := r.js.Stream(ctx, name)
		if err == nil {
			cluster := stream.CachedInfo().Cluster
			if cluster == nil || cluster.Leader != "" && !slices.ContainsFunc(cluster.Replicas, behind) {
				return nil
			}
			if cluster.Leader != "" {
				giveUp = time.Now().Add(electionTimeout) // A large stream takes long to copy.
			}
		}
		if time.Now().After(giveUp) {
			return errors.Join(errors.New("the stream has no leader"), err)
		}
	}
	return ctx.Err()
}

func (r *restorer) publish(ctx context.Context, message *storedpb.BackupMessage) error {
	msg := &nats.Msg{Subject: r.publishSubject(message.GetSubject()), Data: message.GetData(), Header: nats.Header{}}
	for name, value := range message.GetHeaders() {
		msg.Header.Set(name, value)
	}
	_, err := r.js.PublishMsg(ctx, msg)
	if err != nil && !errors.Is(ClassifyError(err), ErrConflict) { // After a conflict, the snapshot has a newer one.
		return fmt.Errorf("store a message: %w", err)
	}
	return nil
}

func (r *restorer) createConsumer(ctx context.Context, stream string, consumer *storedpb.BackupConsumer) error {
	var config jetstream.ConsumerConfig
	if err := json.Unmarshal(consumer.GetConfig(), &config); err != nil {
		return fmt.Errorf("decode a consumer: %w", err)
	}
	if _, err := r.js.CreateConsumer(ctx, stream, config); err != nil {
		return fmt.Errorf("create the consumer %s: %w", config.Durable, err)
	}
	return nil
}

// dropStaleState removes what only applied to the running installation. The checkpoints and the copy of the cursor may
// be ahead of the streams that were copied before them, and the holders of the leases are gone.
func (r *restorer) dropStaleState(ctx context.Context) error {
	layout := r.layout()
	state, notes := layout[&r.State].Name, layout[&r.Notes].Name
	for subject, name := range map[string]string{
		checkpointsSubject: state, StatePrefix + CursorCopyKey: state, StatePrefix + LeaseKind + ".>": state,
		checkpointsCopySubject: notes,
	} {
		stream, err := r.js.Stream(ctx, name)
		if err == nil {
			err = stream.Purge(ctx, jetstream.WithPurgeSubject(subject))
		}
		if err != nil {
			return fmt.Errorf("remove %s: %w", subject, err)
		}
	}
	return nil
}

// releaseSubjectLocks frees the locks of subjects, and keeps the retry progress in them. STATE is copied after LANES,
// so the backup may lack the wake-up that holds a lock. The wake-up that it does have would then be dropped.
func (r *restorer) releaseSubjectLocks(ctx context.Context) error {
	// Only the leader is asked, because the replicas of a stream that has just been restored may not answer yet.
	state := &Stream{Name: r.layout()[&r.State].Name, broker: r.Broker}
	for after := uint64(0); ; {
		request := fmt.Sprintf(`{"seq":%d,"next_by_subj":%q}`, after+1, StatePrefix+SubjectLockKind+".>")
		msg, err := state.getFromLeader(ctx, request)
		if errors.Is(err, ErrNotFound) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("read the lock of a subject: %w", err)
		}
		after = msg.Seq
		var lock storedpb.SubjectLock
		if proto.Unmarshal(msg.Data, &lock) != nil || lock.GetHolder() == 0 {
			continue // A dispatcher treats a damaged lock as absent.
		}
		data, err := proto.Marshal(&storedpb.SubjectLock{Waiting: lock.GetWaiting()})
		if err == nil {
			err = r.publish(ctx, &storedpb.BackupMessage{Subject: msg.Subject, Data: data})
		}
		if err != nil {
			return fmt.Errorf("release the lock of a subject: %w", err)
		}
	}
}

func (r *restorer) undo(ctx context.Context) error {
	var errs []error
	for _, name := range r.created {
		if err := r.js.DeleteStream(ctx, name); err != nil && !errors.Is(err, jetstream.ErrStreamNotFound) {
			errs = append(errs, fmt.Errorf("delete the stream %s before you try again: %w", name, err))
		}
	}
	return errors.Join(errs...)
}
