package auth

import (
	"context"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
)

const (
	// A client may fail failureBurst times in a row, and then once a second, before it is rate limited.
	failureBurst = 10
	// failureDelay is how long a wrong guess at a chosen secret delays the same client's next check, once the client
	// has used up its burst.
	failureDelay = 250 * time.Millisecond
	// maxQueued is how many checks may be waiting for one client and key.
	maxQueued = 256
	cacheSize = 1 << 16
)

// A loginLimiter slows down clients that guess secrets. It never rejects a client whose secret it has already verified.
// It rejects an unchecked secret only if the same client has too many checks queued for the same key.
type loginLimiter struct {
	hashing  chan struct{}                // A semaphore that limits concurrent slow hashes.
	verified *lru.Cache[string, struct{}] // Digests of the client, key and secret of successful checks.

	mu    sync.Mutex
	peers *lru.Cache[string, *peerState]
}

// A peerState tracks the failures of one client address, or of one address with one key.
type peerState struct {
	failures *rate.Limiter
	lock     chan struct{} // Inactive during a check.
	queued   atomic.Int32
}

func newLoginLimiter() *loginLimiter {
	// lru.New fails only for a size below one.
	verified, _ := lru.New[string, struct{}](cacheSize)
	peers, _ := lru.New[string, *peerState](cacheSize)
	return &loginLimiter{hashing: make(chan struct{}, 2), verified: verified, peers: peers}
}

func (l *loginLimiter) peerState(who string) *peerState {
	l.mu.Lock()
	defer l.mu.Unlock()
	d, found := l.peers.Get(who)
	if !found {
		d = &peerState{failures: rate.NewLimiter(1, failureBurst), lock: make(chan struct{}, 1)}
		l.peers.Add(who, d)
	}
	return d
}

func tooManyFailures() error {
	return apierr.Exhausted("too many failed logins: check the key, and wait a moment")
}

// failed records a failed login, and returns the error for it.
func (l *loginLimiter) failed(ctx context.Context) error {
	if !l.peerState(clientAddr(ctx)).failures.Allow() {
		return tooManyFailures()
	}
	return apierr.Unauthenticated("the key or token is wrong, expired or deleted: check it, or get a new one")
}

// acquire waits until no other check is running for who, a client address and key. The caller must call release with
// the result of its check.
func (l *loginLimiter) acquire(ctx context.Context, who string) (release func(correct bool), err error) {
	d := l.peerState(who)
	defer d.queued.Add(-1)
	queued := d.queued.Add(1)
	if queued > maxQueued {
		return nil, tooManyFailures()
	}
	select {
	case d.lock <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	return func(correct bool) {
		if !correct && !d.failures.Allow() {
			// Disconnecting must not shorten the delay.
			broker.Sleep(context.WithoutCancel(ctx), failureDelay)
		}
		<-d.lock
	}, nil
}

// clientAddr returns the caller's address. It trusts x-forwarded-for only from an in-process, loopback or private peer,
// such as the gateway.
func clientAddr(ctx context.Context) string {
	var addr netip.Addr
	if p, ok := peer.FromContext(ctx); ok {
		addrPort, _ := netip.ParseAddrPort(p.Addr.String()) // A connection within the process has no address.
		addr = addrPort.Addr().Unmap()
	}
	forwarded := metadata.ValueFromIncomingContext(ctx, "x-forwarded-for")
	if len(forwarded) > 0 && (!addr.IsValid() || addr.IsLoopback() || addr.IsPrivate()) {
		if client, err := netip.ParseAddr(forwarded[0]); err == nil {
			addr = client.Unmap()
		}
	}
	if addr.Is6() {
		return netip.PrefixFrom(addr.WithZone(""), 64).Masked().String() // One IPv6 subscriber usually has a whole /64.
	}
	return addr.String()
}
