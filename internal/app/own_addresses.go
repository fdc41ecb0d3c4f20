package app

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/history/postgres"
	"github.com/ringback-dev/ringback/internal/redisconn"
)

// resolveEvery is how often the host names of NATS, Redis and PostgreSQL are resolved again.
const resolveEvery = 10 * time.Second

// ownAddresses is the set of Ringback's own addresses, which deliveries may never reach, even with --allow-net. It
// contains the listeners that the processes announce, and every address seen for NATS, Redis or PostgreSQL.
type ownAddresses struct {
	peers *broker.Peers
	known sync.Map // Of netip.AddrPort.
}

func (o *ownAddresses) has(addr netip.AddrPort) bool {
	_, known := o.known.Load(addr)
	return known || o.peers.Listens(addr.String()) ||
		addr.Addr().IsLoopback() && o.peers.Listens(wildcardAddr(addr.Port()))
}

// wildcardAddr formats the address of a listener on all interfaces. It stands for the loopback addresses, which are too
// many to list.
func wildcardAddr(port uint16) string { return fmt.Sprintf("*:%d", port) }

// announced returns the listeners' addresses in the form that is announced to the other processes.
func (l listeners) announced() (addrs []string) {
	for _, listener := range []net.Listener{l.grpc, l.http, l.ops} {
		if listener == nil {
			continue
		}
		addr := addrOf(listener)
		if !addr.Addr().IsUnspecified() {
			addrs = append(addrs, addr.String())
			continue
		}
		addrs = append(addrs, wildcardAddr(addr.Port()))
		interfaces, _ := net.InterfaceAddrs() // Without them, loopback is still covered.
		for _, one := range interfaces {
			if prefix, err := netip.ParsePrefix(one.String()); err == nil {
				addrs = append(addrs, netip.AddrPortFrom(prefix.Addr(), addr.Port()).String())
			}
		}
	}
	return addrs
}

func (o *ownAddresses) add(ctx context.Context, hostPort string) {
	host, portText, _ := net.SplitHostPort(hostPort)
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	addrs, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host) // A failed lookup is retried in the next round.
	for _, addr := range addrs {
		o.known.Store(netip.AddrPortFrom(addr.Unmap().WithZone(""), uint16(port)), nil)
	}
}

func (p *process) watchOwnAddresses(ctx context.Context) error {
	p.own = &ownAddresses{peers: p.peers}
	var fixed []string
	if p.redis != nil {
		fixed, _ = redisconn.Addrs(p.RedisURL) // openRedis has already validated the URL.
		p.redis.AddHook(dialRecorder{p.own})
	}
	if p.PostgresURL != "" {
		addrs, err := postgres.Addrs(p.PostgresURL)
		if err != nil {
			return err
		}
		fixed = append(fixed, addrs...)
	}
	if cluster, ok := p.redis.(*redis.ClusterClient); ok {
		cluster.OnNewNode(func(node *redis.Client) { go p.own.add(ctx, node.Options().Addr) })
	}
	// A separate gateway has no broker connection, so it cannot announce its address. A public URL with an explicit
	// port is taken to be its listener, and is blocked. A URL without a port is taken to be an ingress that receivers
	// may share, and is not blocked.
	for _, text := range []string{p.NATSMonitorURL, p.PublicURL} {
		if u, err := url.Parse(text); err == nil && u.Port() != "" {
			fixed = append(fixed, u.Host)
		}
	}
	resolve := func(ctx context.Context) {
		for _, hostPort := range append(p.broker.Hosts(), fixed...) {
			p.own.add(ctx, hostPort)
		}
	}
	resolve(ctx)
	p.run(func(ctx context.Context) error {
		for broker.Sleep(ctx, resolveEvery) {
			resolve(ctx)
		}
		return nil
	})
	return nil
}

// dialRecorder is a Redis hook that records every address that the client connects to. This covers masters that are
// discovered through Sentinel.
type dialRecorder struct{ own *ownAddresses }

func (w dialRecorder) DialHook(dial redis.DialHook) redis.DialHook {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := dial(ctx, network, addr)
		if err == nil {
			w.own.add(ctx, conn.RemoteAddr().String())
		}
		return conn, err
	}
}

func (dialRecorder) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (dialRecorder) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}
