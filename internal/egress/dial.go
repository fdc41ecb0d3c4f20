package egress

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

type dialFunc func(ctx context.Context, address string) (net.Conn, error)

// A dialer resolves a host name once, checks the addresses with the guard, and connects to exactly those addresses.
// This prevents DNS rebinding.
type dialer struct {
	guard  *Guard
	lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)
	direct dialFunc
	tunnel dialFunc // Through the egress proxy, if there is one.
}

func newDialer(config Config) (*dialer, error) {
	tcp := &net.Dialer{Resolver: new(net.Resolver)}
	if server := config.DNSServer; server != "" {
		if addr, err := netip.ParseAddr(server); err == nil {
			server = netip.AddrPortFrom(addr, 53).String()
		}
		if _, _, err := net.SplitHostPort(server); err != nil {
			return nil, fmt.Errorf("--dns-server: %q is not host:port", server)
		}
		dialServer := func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, server)
		}
		tcp.Resolver = &net.Resolver{PreferGo: true, Dial: dialServer}
	}
	if config.SourceAddr != "" {
		source, err := localAddr(config.SourceAddr)
		if err != nil {
			return nil, fmt.Errorf("--source-addr: %w", err)
		}
		tcp.LocalAddr = source
	}
	return &dialer{
		guard:  NewGuard(config.AllowNets, config.Own),
		lookup: tcp.Resolver.LookupNetIP,
		direct: func(ctx context.Context, address string) (net.Conn, error) {
			return tcp.DialContext(ctx, "tcp", address)
		},
	}, nil
}

// localAddr parses a source address and binds it once as a test, so that a wrong address fails at startup instead of on
// every delivery.
func localAddr(s string) (*net.TCPAddr, error) {
	addr, err := netip.ParseAddr(strings.TrimSpace(s))
	if err != nil {
		return nil, fmt.Errorf("%q is not an IP address", s)
	}
	probe, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 0)))
	if err != nil {
		return nil, fmt.Errorf("%v is not an address of this machine: %w", addr, err)
	}
	return net.TCPAddrFromAddrPort(netip.AddrPortFrom(addr, 0)), probe.Close()
}

// dial connects to one of the permitted addresses of the route's host.
func (d *dialer) dial(ctx context.Context, r route) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	race := newDialRace(d.direct)
	if d.tunnel != nil {
		race = newDialRace(d.tunnel)
	}
	if addr, err := netip.ParseAddr(r.host); err == nil {
		race.add(d.permit(r, []netip.Addr{addr}))
		return race.run(ctx)
	}
	// The families are looked up separately, so that a name server that ignores one query does not hold up the other.
	for _, network := range []string{"ip6", "ip4"} {
		race.lookups++
		go func() { race.resolved <- d.resolve(ctx, r, network) }()
	}
	return race.run(ctx)
}

// A resolution is the result of a lookup: the addresses that the guard permits, or why there are none.
type resolution struct {
	permitted []netip.AddrPort
	err       error
	rank      errorRank
}

func (d *dialer) resolve(ctx context.Context, r route, network string) resolution {
	addrs, err := d.lookup(ctx, network, r.host)
	if dns, ok := errors.AsType[*net.DNSError](err); ok && !dns.IsNotFound {
		return resolution{rank: rankLookupFailed, err: fail(pb.ErrorKind_ERROR_KIND_DNS,
			"the name %s could not be looked up: the DNS server failed or did not respond", r.host)}
	}
	if len(addrs) == 0 {
		return resolution{rank: rankNoAddress, err: fail(pb.ErrorKind_ERROR_KIND_DNS, "the name %s has no address", r.host)}
	}
	return d.permit(r, addrs)
}

// permit applies the guard to addresses. It is the only source of the addresses that are dialled.
func (d *dialer) permit(r route, addrs []netip.Addr) resolution {
	var result resolution
	for _, addr := range addrs {
		to := netip.AddrPortFrom(addr.Unmap(), r.port)
		if err := d.guard.checkAddr(to, r.allowedNetsOnly); err == nil {
			result.permitted = append(result.permitted, to)
		} else if result.err == nil {
			result.err, result.rank = fail(pb.ErrorKind_ERROR_KIND_BLOCKED, "%v", err), rankBlocked
		}
	}
	return result
}
