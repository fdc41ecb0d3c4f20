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
	// A peer may fail failureBurst times at once, and then once a second, before it is told to slow down.
	failureBurst = 10
	// guessPause is how long a wrong guess at a chosen secret holds up the same peer's next, once it has used its burst.
	guessPause = 250 * time.Millisecond
	// maxQueued is how many checks of one peer's for one key may wait their turn.
	maxQueued  = 256
	remembered = 1 << 16
)

// logins slows down those who guess. It never refuses a peer whose secret it has seen to be right, and of others it
// refuses only a peer that is itself flooding the same key.
type logins struct {
	hashing chan struct{}
	proven  *lru.Cache[string, struct{}]

	mu    sync.Mutex
	doors *lru.Cache[string, *door]
}

// A door is the record of one peer, or of one peer with one key.
type door struct {
	failures *rate.Limiter
	turn     chan struct{}
	queued   atomic.Int32
}

func newLogins() *logins {
	// A cache fails to be made only for a size below one.
	proven, _ := lru.New[string, struct{}](remembered)
	doors, _ := lru.New[string, *door](remembered)
	return &logins{hashing: make(chan struct{}, 2), proven: proven, doors: doors}
}

func (l *logins) door(who string) *door {
	l.mu.Lock()
	defer l.mu.Unlock()
	d, found := l.doors.Get(who)
	if !found {
		d = &door{failures: rate.NewLimiter(1, failureBurst), turn: make(chan struct{}, 1)}
		l.doors.Add(who, d)
	}
	return d
}

func tooManyFailures() error {
	return apierr.Exhausted("too many failed logins: check the key, and wait a moment")
}

// failed counts a failure, and is the answer to it.
func (l *logins) failed(ctx context.Context) error {
	if !l.door(peerOf(ctx)).failures.Allow() {
		return tooManyFailures()
	}
	return apierr.Unauthenticated("the key or token is wrong, expired or deleted")
}

// turn lets one check at a time through a door.
func (l *logins) turn(ctx context.Context, who string) (release func(right bool), err error) {
	d := l.door(who)
	defer d.queued.Add(-1)
	if d.queued.Add(1) > maxQueued {
		return nil, tooManyFailures()
	}
	select {
	case d.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	return func(right bool) {
		if !right && !d.failures.Allow() {
			// A guesser who hangs up must not shorten the pause.
			broker.Sleep(context.WithoutCancel(ctx), guessPause)
		}
		<-d.turn
	}, nil
}

// peerOf is the caller's address. Only a peer on a private network, as the gateway is, may speak for another.
func peerOf(ctx context.Context) string {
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
		return netip.PrefixFrom(addr.WithZone(""), 64).Masked().String() // One subscriber has a whole /64.
	}
	return addr.String()
}
