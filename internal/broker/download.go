package broker

import (
	"context"
	"crypto/sha256"
	"fmt"
	"hash"
	"io"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// chunkPatience bounds the wait for one chunk, which never comes if the object is erased while it is read.
const chunkPatience = 20 * time.Second

// A download reads an object's chunks as they are asked for. The object store's own Get has the broker push them, so
// that some 30 MiB wait in memory for each slow receiver.
type download struct {
	ctx    context.Context
	chunks *reader
	info   *jetstream.ObjectInfo
	digest hash.Hash
	taken  uint32
	unread []byte
}

func (b *Broker) download(ctx context.Context, info *jetstream.ObjectInfo) *download {
	return &download{ctx: ctx, chunks: b.read(b.payloads, chunksOf(info), 0, 4), info: info, digest: sha256.New()}
}

func chunksOf(info *jetstream.ObjectInfo) string { return "$O." + payloadsBucket + ".C." + info.NUID }

// Read withholds the last chunk of an object that is not as it was stored.
func (d *download) Read(p []byte) (int, error) {
	if len(d.unread) == 0 {
		if d.taken == d.info.Chunks {
			return 0, io.EOF
		}
		ctx, cancel := context.WithTimeout(d.ctx, chunkPatience)
		defer cancel()
		chunk, err := d.chunks.next(ctx)
		if err != nil {
			return 0, explain(err)
		}
		d.digest.Write(chunk.Data())
		if d.taken+1 == d.info.Chunks && jetstream.GetObjectDigestValue(d.digest) != d.info.Digest {
			return 0, fmt.Errorf("%w: %w", ErrUnreadable, jetstream.ErrDigestMismatch)
		}
		d.taken, d.unread = d.taken+1, chunk.Data()
	}
	n := copy(p, d.unread)
	d.unread = d.unread[n:]
	return n, nil
}

func (d *download) Close() error {
	d.chunks.close()
	return nil
}
