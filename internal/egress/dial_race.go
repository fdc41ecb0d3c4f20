package egress

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"
)

const (
	// resolutionDelay is how long IPv4 addresses wait for the IPv6 lookup to finish, as RFC 8305 recommends.
	resolutionDelay = 50 * time.Millisecond
	// dialDelay is how long a dial runs before the next address is tried as well, as RFC 8305 recommends.
	dialDelay = 250 * time.Millisecond
	// lateLookupTimeout is how long to wait for the second lookup once every address of the first has failed.
	lateLookupTimeout = 3 * time.Second
	// maxConcurrentDials limits the sockets that one request holds. Starting another dial cancels the oldest.
	maxConcurrentDials = 4
)

// An errorRank orders the errors of a race by how much they tell the user. The highest is reported.
type errorRank int

const (
	rankNoAddress errorRank = iota + 1
	rankLookupFailed
	rankBlocked
	rankUnreachable // Typically an IPv6 address on a machine that has only IPv4.
	rankDialFailed
	rankRefused
)

// A dialRace connects to the first address that responds, with the Happy Eyeballs algorithm (RFC 8305). net.Dialer
// cannot be used for that, because it waits for both lookups, and tries the addresses of one family only in turn.
type dialRace struct {
	connect  dialFunc
	resolved chan resolution // Has room for both lookups.
	dialled  chan dialResult

	lookups, dials int // How many of each are running.
	waiting        []netip.AddrPort
	lastWasIPv6    bool
	cancels        []context.CancelFunc // Of the dials, oldest first.
	err            error
	rank           errorRank
}

type dialResult struct {
	socket net.Conn
	err    error
}

func newDialRace(connect dialFunc) *dialRace {
	return &dialRace{connect: connect, resolved: make(chan resolution, 2), dialled: make(chan dialResult)}
}

func (r *dialRace) add(found resolution) {
	r.waiting = append(r.waiting, found.permitted...)
	r.noteError(found.err, found.rank)
}

func (r *dialRace) noteError(err error, rank errorRank) {
	if rank > r.rank {
		r.err, r.rank = err, rank
	}
}

// run returns the first connection that is made. The lookups and dials must end when ctx does.
func (r *dialRace) run(ctx context.Context) (net.Conn, error) {
	finished := make(chan struct{})
	defer close(finished)
	var pause <-chan time.Time // No dial is started while it is set.
	for r.lookups > 0 || r.dials > 0 || len(r.waiting) > 0 {
		if pause == nil && len(r.waiting) > 0 {
			r.startDial(ctx, finished)
			pause = time.After(dialDelay)
		}
		var giveUp <-chan time.Time
		if r.dials == 0 && len(r.waiting) == 0 && r.rank >= rankDialFailed {
			giveUp = time.After(lateLookupTimeout)
		}
		select {
		case found := <-r.resolved:
			r.lookups--
			r.add(found)
			if len(r.cancels) == 0 {
				pause = nil
				if r.lookups > 0 && len(r.waiting) > 0 && r.waiting[0].Addr().Is4() {
					pause = time.After(resolutionDelay)
				}
			}
		case result := <-r.dialled:
			r.dials--
			if result.err == nil {
				return result.socket, nil
			}
			if !errors.Is(result.err, context.Canceled) || ctx.Err() != nil {
				r.noteError(result.err, rankOfDialError(result.err))
				pause = nil
			}
		case <-pause:
			pause = nil
		case <-giveUp:
			return nil, r.err
		}
	}
	return nil, r.err
}

// startDial dials the next address, alternating between the families. If the connection is made after finished has been
// closed, it is closed too.
func (r *dialRace) startDial(ctx context.Context, finished <-chan struct{}) {
	next := max(slices.IndexFunc(r.waiting, func(to netip.AddrPort) bool { return to.Addr().Is6() != r.lastWasIPv6 }), 0)
	to := r.waiting[next]
	r.waiting, r.lastWasIPv6 = slices.Delete(r.waiting, next, next+1), to.Addr().Is6()
	if oldest := len(r.cancels) - maxConcurrentDials; oldest >= 0 && r.dials >= maxConcurrentDials {
		for _, cancel := range r.cancels[:oldest+1] {
			cancel()
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	r.cancels = append(r.cancels, cancel)
	r.dials++
	go func() {
		socket, err := r.connect(ctx, to.String())
		select {
		case r.dialled <- dialResult{socket, err}:
		case <-finished:
			if err == nil {
				_ = socket.Close()
			}
		}
	}()
}

func rankOfDialError(err error) errorRank {
	_, wrongFamily := errors.AsType[*net.AddrError](err) // The source address is of the other family.
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return rankRefused
	case wrongFamily, errors.Is(err, syscall.ENETUNREACH), errors.Is(err, syscall.EADDRNOTAVAIL),
		errors.Is(err, syscall.EAFNOSUPPORT):
		return rankUnreachable
	}
	return rankDialFailed
}
