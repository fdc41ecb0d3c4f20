package broker

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/url"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ringback-dev/ringback/internal/certs"
)

// dial opens a connection that reconnects by itself for as long as the process runs.
func dial(c Config) (*nats.Conn, error) {
	options := []nats.Option{
		nats.Name("ringback"),
		nats.MaxReconnects(-1),
		nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(250 * time.Millisecond),
		nats.ReconnectJitter(100*time.Millisecond, 250*time.Millisecond),
		// Without a reconnect buffer, a write fails while the connection is down. With one, it could be sent long
		// after its caller had given up.
		nats.ReconnectBufSize(-1),
		// These settings detect a server that hangs within ten seconds.
		nats.PingInterval(2 * time.Second),
		nats.MaxPingsOutstanding(4),
		nats.FlusherTimeout(2 * RequestTimeout),
		nats.NoCallbacksAfterClientClose(),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) { c.Logger.Warn("lost NATS", "error", err) }),
		nats.ReconnectHandler(func(*nats.Conn) { c.Logger.Info("NATS is back") }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			c.Logger.Warn("NATS client error", "error", err)
		}),
	}
	if c.Embedded != nil {
		// An in-process connection cannot break, and dropping it for missed pings would only lose acknowledgements.
		return nats.Connect("", append(options, nats.InProcessServer(c.Embedded), nats.MaxPingsOutstanding(1<<30))...)
	}
	if c.CredsFile != "" {
		options = append(options, nats.UserCredentials(c.CredsFile))
	}
	if c.CAFile+c.CertFile+c.KeyFile != "" {
		secure, err := tlsOption(c)
		if err != nil {
			return nil, permanentError{err}
		}
		options = append(options, secure)
	}
	// Applying the options here tells a missing or invalid file from a server that is not up yet.
	for _, option := range options {
		if err := option(new(nats.GetDefaultOptions())); err != nil {
			return nil, permanentError{err}
		}
	}
	if _, err := parseHosts(c.URL.Reveal()); err != nil {
		return nil, permanentError{err}
	}
	conn, err := nats.Connect(c.URL.Reveal(), options...)
	if errors.Is(err, nats.ErrAuthorization) {
		return nil, permanentError{errors.New("NATS refused the credentials: check --nats-url and --nats-creds-file")}
	}
	return conn, err
}

// tlsOption turns TLS on. Each connection, and so each reconnect, uses the files as they are then.
func tlsOption(c Config) (nats.Option, error) {
	own, keyPairErr := certs.KeyPair("nats", c.CertFile, c.KeyFile, c.Logger)
	roots, rootsErr := certs.Roots("--nats-ca-file", c.CAFile, c.Logger)
	var currentOwn nats.TLSCertHandler
	if own != nil {
		currentOwn = func() (tls.Certificate, error) { return *own.Current(), nil }
	}
	currentRoots := func() (*x509.CertPool, error) { return roots.Current(), nil }
	return nats.ClientTLSConfig(currentOwn, currentRoots), errors.Join(keyPairErr, rootsErr)
}

// parseHosts returns host:port for each URL in a comma-separated list. Its error does not quote the URLs, because they
// may contain a password.
func parseHosts(urls string) ([]string, error) {
	var hosts []string
	for one := range strings.SplitSeq(urls, ",") {
		one = strings.TrimSpace(one)
		if !strings.Contains(one, "://") {
			one = "nats://" + one
		}
		parsed, err := url.Parse(one)
		if err != nil || parsed.Hostname() == "" {
			return nil, errors.New(
				"--nats-url must look like nats://[user:password@]host:4222, with commas between several")
		}
		hosts = append(hosts, net.JoinHostPort(parsed.Hostname(), cmp.Or(parsed.Port(), "4222")))
	}
	return hosts, nil
}
