package broker

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/klauspost/compress/s2"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker/backupfile"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// The NATS client has no methods for snapshots, so this file calls that part of the JetStream API directly.

const (
	// chunkTimeout is how long JetStream may take to send or to store one chunk of a snapshot.
	chunkTimeout = time.Minute
	// restoreBlockSize is the size of the compressed blocks in which a snapshot is sent back. JetStream aborts a restore
	// if it spends five seconds on one block, and it may call fsync for each message. Its own blocks of 1 MiB can hold
	// too many messages for that.
	restoreBlockSize = 16 << 10
	// subscriptionDelay is how long the servers of a cluster may take to learn of the subject that receives a snapshot.
	subscriptionDelay = 4 * time.Second
)

// snapshotResponse holds the fields of the responses to the snapshot and restore requests.
type snapshotResponse struct {
	Error          *jetstream.APIError `json:"error"`
	Config         json.RawMessage     `json:"config"`
	State          json.RawMessage     `json:"state"`
	DeliverSubject string              `json:"deliver_subject"`
}

func (b *Broker) snapshotRequest(ctx context.Context, subject string, data []byte) (snapshotResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, chunkTimeout)
	defer cancel()
	var response snapshotResponse
	reply, err := b.Conn.RequestWithContext(ctx, subject, data)
	if err == nil && len(reply.Data) > 0 {
		err = json.Unmarshal(reply.Data, &response)
	}
	if err == nil && response.Error != nil {
		err = response.Error
	}
	return response, err
}

// writeSnapshot writes a snapshot of the stream without its consumers, and returns the last sequence that it covers.
func (s *Stream) writeSnapshot(ctx context.Context, file *backupfile.Writer) (lastSeq uint64, err error) {
	b := s.broker
	inbox, err := b.Conn.SubscribeSync(b.Conn.NewInbox())
	if err != nil {
		return 0, ClassifyError(err)
	}
	defer func() { _ = inbox.Unsubscribe() }() // It fails only if the connection is closed.
	response, err := b.snapshotRequest(ctx, b.apiSubject("STREAM.SNAPSHOT."+s.Name),
		fmt.Appendf(nil, `{"deliver_subject":%q,"no_consumers":true}`, inbox.Subject))
	var state jetstream.StreamState
	if err == nil {
		err = json.Unmarshal(response.State, &state)
	}
	if err != nil {
		return 0, ClassifyError(err)
	}
	err = file.Write(&storedpb.BackupRecord{Record: &storedpb.BackupRecord_Stream{
		Stream: &storedpb.BackupStream{Name: s.Name, Config: response.Config, State: response.State},
	}})
	if err != nil {
		return 0, err
	}
	// The chunks travel over core NATS, which can lose them. Decompressing them checks that none is missing.
	chunks := &snapshotReader{ctx: ctx, inbox: inbox, file: file}
	if _, err := io.Copy(io.Discard, s2.NewReader(chunks)); err != nil {
		if chunks.err != nil && !errors.Is(chunks.err, io.EOF) {
			return 0, chunks.err
		}
		return 0, apierr.Unavailable("the broker sent an incomplete snapshot: %v", err)
	}
	return state.LastSeq, nil
}

// snapshotReader receives the chunks of a snapshot, and copies each to the backup.
type snapshotReader struct {
	ctx    context.Context
	inbox  *nats.Subscription
	file   *backupfile.Writer
	unread []byte
	err    error
}

func (r *snapshotReader) Read(p []byte) (int, error) {
	if len(r.unread) == 0 && r.err == nil {
		r.unread, r.err = r.receive()
	}
	if r.err != nil {
		return 0, r.err
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

func (r *snapshotReader) receive() ([]byte, error) {
	ctx, cancel := context.WithTimeout(r.ctx, chunkTimeout)
	defer cancel()
	msg, err := r.inbox.NextMsgWithContext(ctx)
	if err != nil {
		return nil, ClassifyError(err)
	}
	if len(msg.Data) == 0 {
		if status := msg.Header.Get("Status"); status != "" && status != "204" {
			return nil, apierr.Unavailable("the broker aborted its snapshot (%s %s), which it does if the backup's "+
				"reader stalls for five seconds", status, msg.Header.Get("Description"))
		}
		return nil, io.EOF
	}
	if err := r.file.Write(&storedpb.BackupRecord{Record: &storedpb.BackupRecord_Chunk{Chunk: msg.Data}}); err != nil {
		return nil, err
	}
	if msg.Reply != "" { // The acknowledgement lets JetStream send another chunk.
		err = msg.Respond(nil)
	}
	return msg.Data, ClassifyError(err)
}

// beginRestore asks JetStream to restore a stream with the configured number of replicas. It returns the subject to
// which the snapshot must be sent.
func (b *Broker) beginRestore(ctx context.Context, stream *storedpb.BackupStream) (string, error) {
	var config map[string]json.RawMessage // This keeps the settings that the client's type does not know.
	if err := json.Unmarshal(stream.GetConfig(), &config); err != nil || config == nil {
		return "", fmt.Errorf("%w: a stream has no configuration", backupfile.ErrDamaged)
	}
	config["num_replicas"] = fmt.Append(nil, b.config.Replicas)
	delete(config, "placement") // It names servers of the original cluster.
	request, err := json.Marshal(struct {
		Config map[string]json.RawMessage `json:"config"`
		State  json.RawMessage            `json:"state"`
	}{config, stream.GetState()})
	if err != nil {
		return "", fmt.Errorf("encode the request: %w", err)
	}
	response, err := b.snapshotRequest(ctx, b.apiSubject("STREAM.RESTORE."+stream.GetName()), request)
	return response.DeliverSubject, b.explainLimit(err)
}

// sendSnapshot sends a snapshot to the subject that beginRestore returned, and waits until the stream is restored.
func (b *Broker) sendSnapshot(ctx context.Context, subject string, snapshot io.Reader) error {
	giveUp := time.Now().Add(subscriptionDelay)
	send := writerFunc(func(chunk []byte) (int, error) {
		_, err := b.snapshotRequest(ctx, subject, chunk)
		// Nobody has received the chunk in this case, so it is safe to repeat.
		for errors.Is(err, nats.ErrNoResponders) && time.Now().Before(giveUp) && Sleep(ctx, 10*time.Millisecond) {
			_, err = b.snapshotRequest(ctx, subject, chunk)
		}
		return len(chunk), err
	})
	blocks := s2.NewWriter(send, s2.WriterBlockSize(restoreBlockSize), s2.WriterConcurrency(1))
	_, err := io.Copy(struct{ io.Writer }{blocks}, s2.NewReader(snapshot))
	if err == nil {
		err = blocks.Close()
	}
	// An empty message ends the snapshot. After a failure it makes JetStream give up now, before the stream is deleted.
	_, endErr := b.snapshotRequest(context.WithoutCancel(ctx), subject, nil)
	return cmp.Or(err, endErr)
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }
