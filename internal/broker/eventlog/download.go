package eventlog

import (
	"context"
	"crypto/sha256"
	"fmt"
	"hash"
	"io"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/broker"
)

const (
	// chunkTimeout limits the wait for one chunk. The chunk never arrives if the object is erased during the download.
	chunkTimeout   = 20 * time.Second
	chunksPrefetch = 4
)

// download reads an object's chunks on demand. The object store's own Get has the server push the chunks instead,
// which keeps about 30 MiB in memory for each slow reader.
type download struct {
	ctx      context.Context
	payloads *broker.Stream
	chunks   *broker.Reader
	info     *jetstream.ObjectInfo
	digest   hash.Hash
	received uint32
	unread   []byte
}

func newDownload(ctx context.Context, payloads *broker.Stream, info *jetstream.ObjectInfo) *download {
	chunks := payloads.Read(broker.ObjectChunksPrefix+info.NUID, 0, chunksPrefetch)
	return &download{ctx: ctx, payloads: payloads, chunks: chunks, info: info, digest: sha256.New()}
}

// Read implements io.Reader. If the object's digest does not match, it returns an error instead of the last chunk, so
// that a damaged payload is never read to its end.
func (d *download) Read(p []byte) (int, error) {
	if d.received == 0 && d.info.Chunks > 0 {
		// Without this check, a missing chunk would look like a broker that is slow to send it.
		stored, err := d.payloads.Count(d.ctx, broker.ObjectChunksPrefix+d.info.NUID)
		if err != nil {
			return 0, err
		}
		if stored < int64(d.info.Chunks) {
			return 0, fmt.Errorf("%w: %d of %d chunks are left", broker.ErrUnreadable, stored, d.info.Chunks)
		}
	}
	if len(d.unread) == 0 {
		if d.received == d.info.Chunks {
			return 0, io.EOF
		}
		ctx, cancel := context.WithTimeout(d.ctx, chunkTimeout)
		defer cancel()
		chunk, err := d.chunks.Next(ctx)
		if err != nil {
			return 0, broker.ClassifyError(err)
		}
		d.digest.Write(chunk.Data())
		if d.received+1 == d.info.Chunks && jetstream.GetObjectDigestValue(d.digest) != d.info.Digest {
			return 0, fmt.Errorf("%w: %w", broker.ErrUnreadable, jetstream.ErrDigestMismatch)
		}
		d.received, d.unread = d.received+1, chunk.Data()
	}
	n := copy(p, d.unread)
	d.unread = d.unread[n:]
	return n, nil
}

// Close implements io.Closer.
func (d *download) Close() error {
	d.chunks.Close()
	return nil
}
