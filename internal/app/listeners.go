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
	// DefaultHTTPAddr is the gateway's default listen address. The other services derive the default public URL from
	// it.
	DefaultHTTPAddr = "127.0.0.1:7411"
	// drainTimeout is how long calls in progress may take to finish after their listener has been closed. It is long
	// enough for a publish that is waiting for the broker to elect a leader.
	drainTimeout = 30 * time.Second
	// streamGrace is how long gRPC streams may stay open after that. Watch calls never end by themselves.
	streamGrace = 5 * time.Second
)

// listeners holds the process's TCP listeners. Those that its roles do not need are nil.
type listeners struct{ grpc, http, ops net.Listener }

// listen opens all ports early, so that a port conflict is reported before the broker starts. It also starts serving
// the health probes and metrics.
func (p *process) listen(context.Context) error {
	var logAttrs []any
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
		p.atStop(func() { _ = listener.Close() }) // Usually its server has already closed it.
		*l.into = listener
		logAttrs = append(logAttrs, slog.String(l.name, listener.Addr().String()))
	}
	if p.Roles.Any(Gateway) {
		scheme := "http://"
		if p.HTTPCertFile != "" {
			scheme = "https://"
		}
		p.PublicURL = cmp.Or(p.PublicURL, scheme+dialable(p.listeners.http))
	}
	p.PublicURL = cmp.Or(p.PublicURL, "http://"+DefaultHTTPAddr)
	p.serveHTTP(ops.NewServer(&p.readiness, p.metrics, p.PProf), p.listeners.ops, 0)
	if p.Roles != Broker { // startNATS logs this line once the NATS listener is open.
		p.logger.Info("listening", logAttrs...)
	}
	if p.Roles == Up {
		return errors.Join(
			p.writeRuntimeFile(config.GRPCAddrFile, dialable(p.listeners.grpc)),
			p.writeRuntimeFile(config.PublicURLFile, p.PublicURL),
		)
	}
	return nil
}

func (p *process) serveHTTP(server *http.Server, listener net.Listener, drainTimeout time.Duration) {
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			p.fail(err)
		}
	}()
	p.atStop(func() {
		ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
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

// dialable returns the address at which a client on this machine can reach the listener.
func dialable(listener net.Listener) string {
	addr := addrOf(listener)
	if addr.Addr().IsUnspecified() {
		return fmt.Sprintf("127.0.0.1:%d", addr.Port())
	}
	return addr.String()
}
