package app

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/ringback-dev/ringback/internal/app/config"
	"github.com/ringback-dev/ringback/internal/app/ops"
)

const (
	// DefaultHTTPAddr is the gateway's, and so also where the other services take it to be.
	DefaultHTTPAddr = "127.0.0.1:7411"
	// drain is how long the calls that are under way may take once a listener has been closed.
	drain = 5 * time.Second
)

// listeners has nil for those that the process does not need.
type listeners struct{ grpc, http, ops net.Listener }

// listen takes every port at once, so that a clash shows before anything else is done, and starts the probes.
func (p *process) listen(context.Context) error {
	var said []any
	for _, l := range []struct {
		roles      Roles
		name, addr string
		into       *net.Listener
	}{
		{Ingest | Query, "grpc", p.GRPCAddr, &p.listeners.grpc},
		{Gateway, "http", p.HTTPAddr, &p.listeners.http},
		{Up, "ops", p.OpsAddr, &p.listeners.ops},
	} {
		if !p.Roles.Any(l.roles) {
			continue
		}
		listener, err := net.Listen("tcp", l.addr)
		if err != nil {
			return fmt.Errorf("--%s-addr: %w", l.name, err)
		}
		p.atStop(func() { _ = listener.Close() }) // Its server has most often closed it.
		*l.into, said = listener, append(said, slog.String(l.name, listener.Addr().String()))
	}
	if p.Roles.Any(Gateway) {
		p.PublicURL = cmp.Or(p.PublicURL, "http://"+dialable(p.listeners.http))
	}
	p.PublicURL = cmp.Or(p.PublicURL, "http://"+DefaultHTTPAddr)
	p.serveHTTP(ops.NewServer(&p.readiness, p.metrics, p.PProf), p.listeners.ops, 0)
	if p.Roles != Broker { // That says it once its own listener is open.
		p.logger.Info("listening", said...)
	}
	if p.Roles == Up {
		return errors.Join(p.post(config.GRPCAddrFile, dialable(p.listeners.grpc)), p.post(config.PublicURLFile, p.PublicURL))
	}
	return nil
}

func (p *process) serveHTTP(server *http.Server, listener net.Listener, drain time.Duration) {
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			p.fail(err)
		}
	}()
	p.atStop(func() {
		ctx, cancel := context.WithTimeout(context.Background(), drain)
		defer cancel()
		if server.Shutdown(ctx) != nil {
			_ = server.Close()
		}
	})
}

func addrOf(listener net.Listener) netip.AddrPort {
	addr := listener.Addr().(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
}

// dialable is where this machine reaches a listener.
func dialable(listener net.Listener) string {
	addr := addrOf(listener)
	if addr.Addr().IsUnspecified() {
		return fmt.Sprintf("127.0.0.1:%d", addr.Port())
	}
	return addr.String()
}
