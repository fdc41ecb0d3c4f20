// Package egress sends requests to receivers, and guards the addresses that they go to.
//
// It writes HTTP/1.1 itself, and leaves only the reading to net/http. That client encodes URLs again, and must either
// fail a POST on a connection that the receiver has closed or risk sending it twice.
package egress

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/netip"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/net/http/httpguts"

	"github.com/ringback-dev/ringback/internal/api/lenient"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Config is the operator's settings for outgoing requests.
type Config struct {
	AllowNets  []netip.Prefix
	Own        func(netip.AddrPort) bool // True for Ringback's listeners, NATS and Redis, which are never dialled.
	CAFile     string                    // More roots to trust.
	Proxy      string                    // An http, https or socks5 URL.
	SourceAddr string                    // The local IP address that connections come from.
	DNSServer  string                    // Asked in place of the system's.
}

// A Client sends requests. It follows no redirect, and takes no proxy from the environment.
type Client struct {
	dialer *dialer
	tls    *tls.Config
	idle   *pool
	grants *lru.Cache[digest, *grant]
}

// New makes a client, which must be closed.
func New(config Config) (*Client, error) {
	dialer, err := newDialer(config)
	if err != nil {
		return nil, err
	}
	roots, err := loadRoots(config.CAFile)
	if err != nil {
		return nil, fmt.Errorf("--ca-file: %w", err)
	}
	grants, err := lru.New[digest, *grant](10_000)
	if err != nil {
		return nil, err
	}
	c := &Client{dialer: dialer, tls: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}, grants: grants}
	if config.Proxy != "" {
		if dialer.tunnel, err = newTunnel(config.Proxy, dialer.direct, c.tls); err != nil {
			return nil, fmt.Errorf("--egress-proxy: %w", err)
		}
	}
	c.idle = newPool()
	return c, nil
}

// loadRoots gives nil for the system's roots alone, which are then loaded only if they are needed.
func loadRoots(file string) (*x509.CertPool, error) {
	if file == "" {
		return nil, nil
	}
	pem, err := lenient.File(file)
	if err != nil {
		return nil, err
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", file)
	}
	return roots, nil
}

// Close closes the connections that are idle, and the others as they become so.
func (c *Client) Close() { c.idle.close() }

// An Response is what came of a request: a status, or the reason why there is none.
type Response struct {
	URL        string // Without credentials.
	Status     int
	Body       []byte        // The first 4 KiB.
	RetryAfter time.Duration // What a 429 or a 503 asked for.
	Err        *pb.AttemptError
}

// Send posts a request, and is over within the timeout.
func (c *Client) Send(ctx context.Context, to *Target, request profile.Request, timeout time.Duration) Response {
	answer, err := c.send(ctx, to, request, time.Now().Add(timeout))
	if err != nil {
		answer.Err = explain(ctx, err, timeout)
	}
	answer.URL = to.url
	return answer
}

func (c *Client) send(ctx context.Context, to *Target, request profile.Request, deadline time.Time) (Response, error) {
	if to.broken != nil {
		return Response{}, to.broken
	}
	for _, header := range request.Headers {
		if !httpguts.ValidHeaderFieldValue(header.Value) {
			return Response{}, fail(pb.ErrorKind_ERROR_KIND_PAYLOAD, "the value of %s has a control character", header.Name)
		}
	}
	if to.grant == nil {
		return c.post(ctx, to, request, deadline)
	}
	token, err := to.grant.token(ctx, deadline)
	if err != nil {
		return Response{}, err
	}
	request.Headers = append([]profile.Header{{Name: "Authorization", Value: "Bearer " + token.AccessToken}}, request.Headers...)
	answer, err := c.post(ctx, to, request, deadline)
	if answer.Status == http.StatusUnauthorized {
		to.grant.forget(token)
	}
	return answer, err
}

// post sends the request a second time only if the receiver closed an idle connection without reading it.
func (c *Client) post(ctx context.Context, to *Target, request profile.Request, deadline time.Time) (Response, error) {
	if idle := c.idle.take(to.route); idle != nil {
		answer, err := idle.exchange(ctx, to.head, request, deadline)
		unread := err != nil && idle.wasReset(err, deadline)
		if c.idle.put(to.route, idle); !unread {
			return answer, err
		}
	}
	fresh, err := c.connect(ctx, to, deadline)
	if err != nil {
		return Response{}, err
	}
	defer c.idle.put(to.route, fresh)
	return fresh.exchange(ctx, to.head, request, deadline)
}

func (c *Client) connect(ctx context.Context, to *Target, deadline time.Time) (*conn, error) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	began := time.Now()
	socket, err := c.dialer.dial(ctx, to.route)
	if err != nil {
		return nil, err
	}
	if !to.route.secure {
		return newConn(socket, socket, began), nil
	}
	config := c.tls.Clone()
	config.ServerName = to.route.host
	if to.identity != nil {
		// Certificates would be withheld from a receiver that does not name their issuer.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return to.identity, nil }
	}
	secure := tls.Client(socket, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = socket.Close()
		return nil, handshakeFailure(err)
	}
	return newConn(socket, secure, began), nil
}
