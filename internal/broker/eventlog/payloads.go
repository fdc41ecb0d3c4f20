package eventlog

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

const (
	objectPurpose seal.Purpose = "object"
	chunkSize                  = 256 << 10
	uploadTimeout              = time.Hour
)

// Object describes a payload in the object store. Each object is encrypted with a key of its own. That key is kept in
// the object's metadata, encrypted with the tenant's key, so overwriting one small message erases the whole payload.
type Object struct {
	ContentType string
	Size        int64
	key         []byte
	info        *jetstream.ObjectInfo
}

// PutObject streams r into the object store, and returns its size. If reading r fails, PutObject returns that error
// and stores nothing.
func (l *Log) PutObject(ctx context.Context, tenant id.UID, name, contentType string, r io.Reader) (int64, error) {
	ctx, cancel := context.WithTimeout(ctx, uploadTimeout)
	defer cancel()
	tenantKey, err := l.keys(ctx, tenant)
	if err != nil {
		return 0, err
	}
	key := seal.Random()
	source := &fullReader{Reader: r}
	encrypted, err := seal.CipherReader(key, source)
	if err != nil {
		return 0, fmt.Errorf("encrypt a payload: %w", err)
	}
	info, err := l.broker.Objects.Put(ctx, jetstream.ObjectMeta{
		Name:        broker.ObjectName(tenant, name),
		Description: base64.StdEncoding.EncodeToString(tenantKey.Seal(objectPurpose, append(key, contentType...))),
		Opts:        &jetstream.ObjectMetaOptions{ChunkSize: chunkSize},
	}, encrypted)
	if source.err != nil {
		return 0, source.err
	}
	if err != nil {
		return 0, broker.ClassifyError(err)
	}
	return int64(info.Size), nil
}

// RetryPayloads calls operation, and repeats it during a short outage of the object store. See
// broker.Stream.RetryRequests.
func (l *Log) RetryPayloads(ctx context.Context, operation func(context.Context) error) error {
	return l.broker.Payloads.RetryRequests(ctx, operation)
}

// fullReader fills the whole buffer on every read, because the object store turns each read into a message and an
// fsync. It also remembers the error of its source.
type fullReader struct {
	io.Reader
	err error
}

func (r *fullReader) Read(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var more int
		more, err = r.Reader.Read(p[n:])
		n += more
	}
	if err != io.EOF {
		r.err = err
	}
	return n, err
}

// Object describes a stored payload, or returns broker.ErrNotFound.
func (l *Log) Object(ctx context.Context, tenant id.UID, name string) (Object, error) {
	tenantKey, err := l.keys(ctx, tenant)
	if err != nil {
		return Object{}, err
	}
	info, err := l.broker.Objects.GetInfo(ctx, broker.ObjectName(tenant, name))
	if errors.Is(err, jetstream.ErrObjectNotFound) {
		return Object{}, broker.ErrNotFound
	}
	if err != nil {
		return Object{}, broker.ClassifyError(err)
	}
	sealed, _ := base64.StdEncoding.DecodeString(info.Description) // If this fails, so does Open.
	plain, err := tenantKey.Open(objectPurpose, sealed)
	if err != nil {
		return Object{}, fmt.Errorf("%w: %w", broker.ErrUnreadable, err)
	}
	key, contentType := plain[:seal.KeySize], string(plain[seal.KeySize:])
	return Object{ContentType: contentType, Size: int64(info.Size), key: key, info: info}, nil
}

// Payload streams an event's payload, whether that is inline or in the object store. tenant is the owner of the event.
// It returns broker.ErrNotFound if the payload has been erased.
func (l *Log) Payload(ctx context.Context, tenant id.UID, event *storedpb.Event) (io.ReadCloser, error) {
	if event.GetErasedAt() != 0 {
		return nil, broker.ErrNotFound
	}
	if event.GetObject() == "" {
		return io.NopCloser(bytes.NewReader(event.GetBody())), nil
	}
	object, err := l.Object(ctx, tenant, event.GetObject())
	if err != nil {
		return nil, err
	}
	encrypted := newDownload(ctx, l.broker.Payloads, object.info)
	plain, err := seal.CipherReader(object.key, encrypted)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("decrypt a payload: %w", err), encrypted.Close())
	}
	return struct {
		io.Reader
		io.Closer
	}{plain, encrypted}, nil
}

// DeleteObject erases a payload. It returns nil if the payload does not exist.
func (l *Log) DeleteObject(ctx context.Context, tenant id.UID, name string) error {
	return l.broker.EraseObject(ctx, broker.ObjectName(tenant, name))
}

// ReadPayload fills buffer with the start of an event's payload, which must be at least that long.
func (l *Log) ReadPayload(ctx context.Context, tenant id.UID, event *storedpb.Event, buffer []byte) error {
	payload, err := l.Payload(ctx, tenant, event)
	if err != nil {
		return fmt.Errorf("open the payload: %w", err)
	}
	defer payload.Close()
	_, err = io.ReadFull(payload, buffer)
	switch {
	case err == nil, errors.Is(err, broker.ErrUnreadable):
		return err
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("%w: the payload is shorter than its event says", broker.ErrUnreadable)
	}
	return apierr.Unavailable("the payload could not be read: %v; try again", err)
}
