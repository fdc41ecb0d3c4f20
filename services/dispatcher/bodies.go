package dispatcher

import (
	"context"
	"sync"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// smallBody is the size up to which a payload is not counted against the limit on bytes. The limit on the number of
// requests already bounds the memory of such payloads.
const smallBody = 8 << 10

// bodyPool holds the larger payloads that are being sent. It holds each one once, however many requests use it, and
// limits their total size.
//
// An endpoint may take only as many bytes as remain free, and a tenant three times that. So endpoints that hang with
// large payloads always leave room for others.
type bodyPool struct {
	mu         sync.Mutex
	free       int64
	bodies     map[id.ID]*sharedBody // By key.
	byEndpoint map[id.UID]int64
	byTenant   map[id.UID]int64
	released   chan struct{} // Closed and replaced whenever bytes become free.
}

// sharedBody is a payload in the pool. It counts against the endpoint and the tenant that first needed it.
type sharedBody struct {
	key              id.ID // The event or, for a delivery's copy of the payload in a batch, the delivery.
	tenant, endpoint id.UID
	size             int64
	users            int // Guarded by bodyPool.mu.

	load    sync.Once
	content content
	err     error
}

// content is what requests are built from. Its slices are shared, and must not be modified.
type content struct {
	event   *storedpb.Event
	owner   id.UID
	payload []byte
	// envelope is the standard envelope around payload, which then points into it, or nil.
	envelope []byte
}

func newBodyPool(limit int64) *bodyPool {
	return &bodyPool{
		free: limit, bodies: map[id.ID]*sharedBody{}, byEndpoint: map[id.UID]int64{}, byTenant: map[id.UID]int64{},
		released: make(chan struct{}),
	}
}

// acquire returns the pool's entry for a key, and creates it on behalf of j if there is room. It returns nil if there
// is still no room when ctx ends. The caller must release the entry.
func (p *bodyPool) acquire(ctx context.Context, j *job, key id.ID, size int64) *sharedBody {
	for {
		body, released := p.tryAcquire(j, key, size)
		if body != nil {
			return body
		}
		select {
		case <-released:
		case <-ctx.Done():
			return nil
		}
	}
}

func (p *bodyPool) tryAcquire(j *job, key id.ID, size int64) (body *sharedBody, released <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	body = p.bodies[key]
	if body == nil {
		left := p.free - size
		fits := left >= p.byEndpoint[j.endpoint()] && 3*left >= p.byTenant[j.tenant()]
		if !fits && len(p.bodies) > 0 {
			return nil, p.released
		}
		body = &sharedBody{key: key, tenant: j.tenant(), endpoint: j.endpoint(), size: size}
		p.bodies[key] = body
		p.free -= size
		p.byEndpoint[body.endpoint] += size
		p.byTenant[body.tenant] += size
	}
	body.users++
	return body, nil
}

func (p *bodyPool) release(body *sharedBody) {
	p.mu.Lock()
	defer p.mu.Unlock()
	body.users--
	if body.users > 0 {
		return
	}
	delete(p.bodies, body.key)
	p.free += body.size
	subtract(p.byEndpoint, body.endpoint, body.size)
	subtract(p.byTenant, body.tenant, body.size)
	close(p.released)
	p.released = make(chan struct{})
}

func subtract(totals map[id.UID]int64, key id.UID, size int64) {
	totals[key] -= size
	if totals[key] == 0 {
		delete(totals, key)
	}
}
