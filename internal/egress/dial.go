package egress

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"time"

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

// dial tries the permitted addresses in turn.
func (d *dialer) dial(ctx context.Context, r route) (net.Conn, error) {
	addrs, err := d.permitted(ctx, r)
	if err != nil {
		return nil, err
	}
	connect := d.direct
	if d.tunnel != nil {
		connect = d.tunnel
	}
	var first error
	for i, addr := range addrs {
		dialCtx, cancel := withDialTimeout(ctx, len(addrs)-i)
		socket, err := connect(dialCtx, addr.String())
		cancel()
		if err == nil {
			return socket, nil
		}
		first = cmp.Or(first, err)
	}
	return nil, first
}

// withDialTimeout divides the remaining time among the remaining addresses, so that one unresponsive address does not
// use all of it.
func withDialTimeout(ctx context.Context, addresses int) (context.Context, context.CancelFunc) {
	deadline, ok := ctx.Deadline()
	if !ok || addresses == 1 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, max(time.Until(deadline)/time.Duration(addresses), time.Second))
}

// permitted resolves the route's host and returns the addresses that the guard allows, or an error if there are none.
func (d *dialer) permitted(ctx context.Context, r route) ([]netip.AddrPort, error) {
	addrs, err := d.resolve(ctx, r.host)
	if err != nil {
		return nil, err
	}
	var (
		permitted []netip.AddrPort
		rejection error
	)
	for _, addr := range addrs {
		to := netip.AddrPortFrom(addr.Unmap(), r.port)
		if err := d.guard.checkAddr(to, r.allowedNetsOnly); err != nil {
			rejection = cmp.Or(rejection, err)
		} else {
			permitted = append(permitted, to)
		}
	}
	if len(permitted) == 0 {
		return nil, fail(pb.ErrorKind_ERROR_KIND_BLOCKED, "%v", rejection)
	}
	return permitted, nil
}

func (d *dialer) resolve(ctx context.Context, host string) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr}, nil
	}
	addrs, err := d.lookup(ctx, "ip", host)
	if dns, ok := errors.AsType[*net.DNSError](err); ok && dns.IsNotFound || err == nil && len(addrs) == 0 {
		return nil, fail(pb.ErrorKind_ERROR_KIND_DNS, "the name %s has no address", host)
	}
	if err != nil {
		return nil, fail(pb.ErrorKind_ERROR_KIND_DNS,
			"the name %s could not be looked up: the DNS server failed or did not respond", host)
	}
	return addrs, nil
}
