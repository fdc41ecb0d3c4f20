package redisconn

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"

	"github.com/ringback-dev/ringback/internal/certs"
)

// TLS names the PEM files for a rediss URL. All of them are optional. Each new connection uses the files as they are
// then.
type TLS struct {
	// CAFile holds root certificates to trust in addition to the system's.
	CAFile string
	// CertFile and KeyFile hold a client certificate, which Redis requires unless it has `tls-auth-clients no`.
	CertFile, KeyFile string
	// Logger, if set, is told when the files are reloaded.
	Logger *slog.Logger
}

// dialer returns a function that opens a TLS connection. go-redis's own dialer would keep the first roots for good.
func (t TLS) dialer() (func(ctx context.Context, network, addr string) (net.Conn, error), error) {
	own, keyPairErr := certs.KeyPair("redis", t.CertFile, t.KeyFile, t.Logger)
	roots, rootsErr := certs.SystemRootsAnd("--redis-ca-file", t.CAFile, t.Logger)
	if err := errors.Join(keyPairErr, rootsErr); err != nil {
		return nil, err
	}
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		dialer := tls.Dialer{NetDialer: &net.Dialer{Timeout: dialTimeout}, Config: certs.ClientConfig(own, roots)}
		return dialer.DialContext(ctx, network, addr)
	}, nil
}
