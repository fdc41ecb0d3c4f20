package broker

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

const (
	objectPurpose seal.Purpose = "object"
	chunkSize                  = 256 << 10
	// transferLimit bounds one upload.
	transferLimit = time.Hour
)

// An Object is a payload in the object store. Each is encrypted under a key of its own, which its description holds,
// sealed. Overwriting that one small message erases the whole.
type Object struct {
	ContentType string
	Size        int64
	key         []byte
	info        *jetstream.ObjectInfo
}

func objectName(tenant id.UID, name string) string { return tenant.String() + "." + name }

// PutObject streams r into the store. If reading r fails, that is the error, and nothing stays.
func (l *Log) PutObject(ctx context.Context, tenant id.UID, name, contentType string, r io.Reader) (int64, error) {
	ctx, cancel := context.WithTimeout(ctx, transferLimit)
	defer cancel()
	tenantKey, err := l.keys(ctx, tenant)
	if err != nil {
		return 0, err
	}
	key := seal.Random()
	source := &wholeChunks{Reader: r}
	scrambled, err := seal.CipherReader(key, source)
	if err != nil {
		return 0, err
	}
	info, err := l.broker.objects.Put(ctx, jetstream.ObjectMeta{
		Name:        objectName(tenant, name),
		Description: base64.StdEncoding.EncodeToString(tenantKey.Seal(objectPurpose, append(key, contentType...))),
		Opts:        &jetstream.ObjectMetaOptions{ChunkSize: chunkSize},
	}, scrambled)
	if source.err != nil {
		return 0, source.err
	}
	if err != nil {
		return 0, explain(err)
	}
	return int64(info.Size), nil
}

// wholeChunks fills each read, since every read becomes a message and an fsync. It remembers why its source failed.
type wholeChunks struct {
	io.Reader
	err error
}

func (w *wholeChunks) Read(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var more int
		more, err = w.Reader.Read(p[n:])
		n += more
	}
	if err != io.EOF {
		w.err = err
	}
	return n, err
}

// Object describes a stored payload, or is ErrNotFound.
func (l *Log) Object(ctx context.Context, tenant id.UID, name string) (Object, error) {
	tenantKey, err := l.keys(ctx, tenant)
	if err != nil {
		return Object{}, err
	}
	info, err := l.broker.objects.GetInfo(ctx, objectName(tenant, name))
	if err != nil {
		return Object{}, explainObject(err)
	}
	sealed, _ := base64.StdEncoding.DecodeString(info.Description) // Open refuses what does not decode.
	plain, err := tenantKey.Open(objectPurpose, sealed)
	if err != nil {
		return Object{}, fmt.Errorf("%w: %w", ErrUnreadable, err)
	}
	return Object{ContentType: string(plain[seal.KeySize:]), Size: int64(info.Size), key: plain[:seal.KeySize], info: info}, nil
}

// Payload streams an event's bytes, wherever they are kept. tenant is the event's own. It is ErrNotFound once they
// are erased.
func (l *Log) Payload(ctx context.Context, tenant id.UID, event *storedpb.Event) (io.ReadCloser, error) {
	if event.GetErasedAt() != 0 {
		return nil, ErrNotFound
	}
	if event.GetObject() == "" {
		return io.NopCloser(bytes.NewReader(event.GetBody())), nil
	}
	object, err := l.Object(ctx, tenant, event.GetObject())
	if err != nil {
		return nil, err
	}
	scrambled := l.broker.download(ctx, object.info)
	plain, err := seal.CipherReader(object.key, scrambled)
	if err != nil {
		return nil, errors.Join(err, scrambled.Close())
	}
	return struct {
		io.Reader
		io.Closer
	}{plain, scrambled}, nil
}

// DeleteObject erases a payload. One that is gone already is no error.
func (l *Log) DeleteObject(ctx context.Context, tenant id.UID, name string) error {
	return explain(l.broker.deleteObject(ctx, objectName(tenant, name)))
}

func (b *Broker) deleteObject(ctx context.Context, name string) error {
	info, err := b.objects.GetInfo(ctx, name)
	if errors.Is(err, jetstream.ErrObjectNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	meta, err := b.payloads.GetLastMsgForSubject(ctx, "$O."+payloadsBucket+".M."+base64.URLEncoding.EncodeToString([]byte(name)))
	if err != nil {
		return err
	}
	if err := b.payloads.shred(ctx, meta.Sequence); err != nil {
		return err
	}
	return b.payloads.purge(ctx, chunksOf(info))
}

func (b *Broker) eraseObjects(ctx context.Context, tenant id.UID) error {
	prefix := "$O." + payloadsBucket + ".M."
	info, err := b.payloads.Info(ctx, jetstream.WithSubjectFilter(prefix+"*"))
	if err != nil {
		return err
	}
	for subject := range info.State.Subjects {
		name, _ := base64.URLEncoding.DecodeString(strings.TrimPrefix(subject, prefix)) // What does not decode is nobody's.
		if strings.HasPrefix(string(name), objectName(tenant, "")) {
			if err := b.deleteObject(ctx, string(name)); err != nil {
				return err
			}
		}
	}
	return nil
}

func explainObject(err error) error {
	if errors.Is(err, jetstream.ErrObjectNotFound) {
		return ErrNotFound
	}
	return explain(err)
}
