package api

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/resolver"
)

const (
	// lookupInterval is how often a name is looked up while every connection works.
	lookupInterval = 2 * time.Second
	// minLookupInterval is the shortest time between two lookups.
	minLookupInterval = 250 * time.Millisecond
	lookupTimeout     = 10 * time.Second
)

// dnsBuilder replaces gRPC's resolver for the scheme dns, which is also the default scheme. gRPC's own looks a name up
// only after a connection has failed, and at most every 30 seconds. A rolling update can replace every address sooner
// than that, and a replica that is added gets no calls.
type dnsBuilder struct{}

func (dnsBuilder) Scheme() string { return "dns" }

// Build starts resolving a target of the form dns://[name server]/host[:port].
func (dnsBuilder) Build(
	target resolver.Target, conn resolver.ClientConn, _ resolver.BuildOptions,
) (resolver.Resolver, error) {
	host, port := splitHostPort(target.Endpoint(), "443")
	if host == "" && !strings.HasPrefix(target.Endpoint(), ":") {
		return nil, fmt.Errorf("%q names no host", target.String())
	}
	ctx, stop := context.WithCancel(context.Background())
	r := &dnsResolver{
		host: cmp.Or(host, "localhost"), port: port, names: nameServer(target.URL.Host), conn: conn,
		now: make(chan struct{}, 1), stop: stop, done: make(chan struct{}),
	}
	go r.run(ctx)
	return r, nil
}

func splitHostPort(addr, defaultPort string) (host, port string) {
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return strings.Trim(addr, "[]"), defaultPort
	}
	return host, cmp.Or(port, defaultPort)
}

// nameServer returns a resolver that asks the server at addr, or the system's resolver if addr is empty.
func nameServer(addr string) *net.Resolver {
	if addr == "" {
		return net.DefaultResolver
	}
	addr = net.JoinHostPort(splitHostPort(addr, "53"))
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, addr)
	}}
}

// A dnsResolver keeps one gRPC connection up to date with the addresses of a name.
type dnsResolver struct {
	host, port string
	names      *net.Resolver
	conn       resolver.ClientConn
	known      []string // The IP addresses that conn has, sorted.

	now  chan struct{}
	stop context.CancelFunc
	done chan struct{}
}

func (r *dnsResolver) run(ctx context.Context) {
	defer close(r.done)
	for ctx.Err() == nil {
		r.lookUp(ctx)
		select {
		case <-time.After(minLookupInterval):
		case <-ctx.Done():
		}
		select {
		case <-r.now:
		case <-time.After(lookupInterval - minLookupInterval):
		case <-ctx.Done():
		}
	}
}

// lookUp passes the name's addresses to the connection if they have changed. If the lookup fails, the known addresses
// stay in use, because the servers usually outlive a failure of DNS.
func (r *dnsResolver) lookUp(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	found, err := r.names.LookupHost(ctx, r.host)
	if err != nil {
		if r.known == nil {
			r.conn.ReportError(err)
		}
		return
	}
	slices.Sort(found)
	if slices.Equal(found, r.known) {
		return
	}
	r.known = found
	var state resolver.State
	for _, ip := range found {
		state.Addresses = append(state.Addresses, resolver.Address{Addr: net.JoinHostPort(ip, r.port)})
	}
	_ = r.conn.UpdateState(state) // An error only asks for another lookup, which follows in any case.
}

// ResolveNow is called by gRPC when a connection has failed or been closed.
func (r *dnsResolver) ResolveNow(resolver.ResolveNowOptions) {
	select {
	case r.now <- struct{}{}:
	default:
	}
}

func (r *dnsResolver) Close() {
	r.stop()
	<-r.done
}
