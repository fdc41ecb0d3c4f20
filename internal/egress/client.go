// Package egress sends HTTP requests to receivers and protects against server-side request forgery.
//
// A [Guard] decides which addresses may be dialled. Ingest uses it to validate an endpoint when it is saved, and the
// [Client] applies it again to every address that it dials. The dispatcher prepares a [Target] for each endpoint and
// calls [Client.Send] for each attempt. [Mask] and [Unmask] keep an endpoint's credentials out of API responses.
//
// # Why not http.Client
//
// The package writes HTTP/1.1 requests, reads responses and pools connections itself, because http.Transport would lose
// three behaviours:
//   - A valid status line decides the attempt, whatever follows it. net/http rejects malformed headers.
//   - The path and query are sent exactly as they were registered. net/url re-encodes characters such as "{" and "|",
//     and rejects a stray "%".
//   - When a receiver closes an idle connection just as a request is written, the request is resent only if TCP shows
//     that it arrived too late. http.Transport either fails such a POST or, if it is marked idempotent, resends it
//     even when the receiver may have processed it.
//
// OAuth2 token requests need none of these, and use http.Client.
package egress

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/net/http/httpguts"

	"github.com/ringback-dev/ringback/internal/certs"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Config holds the operator's settings for outgoing requests.
type Config struct {
	AllowNets  []netip.Prefix            // Non-public ranges that may be dialled.
	Own        func(netip.AddrPort) bool // Matches Ringback's listeners and stores, which are never dialled.
	CAFile     string                    // A PEM file of root certificates to trust besides the system's.
	Proxy      string                    // An http, https or socks5 URL.
	SourceAddr string                    // The local IP address that connections come from.
	DNSServer  string                    // Used instead of the system's DNS server.
	Logger     *slog.Logger              // If set, it is told when CAFile is reloaded.
}

// A Client sends requests to receivers. It does not follow redirects and ignores the proxy environment variables.
type Client struct {
	dialer       *dialer
	roots        *certs.Reloading[x509.CertPool] // Nil without a CAFile.
	idle         *pool
	writers      sync.Pool // The write buffers that the connections share.
	tokenSources *lru.Cache[digest, *tokenSource]
}

// New returns a Client. The caller must close it.
func New(config Config) (*Client, error) {
	dialer, err := newDialer(config)
	if err != nil {
		return nil, err
	}
	roots, err := certs.SystemRootsAnd("--ca-file", config.CAFile, config.Logger)
	if err != nil {
		return nil, err
	}
	tokenSources, err := lru.New[digest, *tokenSource](10_000)
	if err != nil {
		return nil, fmt.Errorf("create OAuth2 token cache: %w", err)
	}
	c := &Client{dialer: dialer, roots: roots, tokenSources: tokenSources}
	if config.Proxy != "" {
		dialer.tunnel, err = newTunnel(config.Proxy, dialer.direct, roots)
		if err != nil {
			return nil, fmt.Errorf("--egress-proxy: %w", err)
		}
	}
	c.idle = newPool()
	return c, nil
}

// Close closes the idle connections. Connections in use are closed when their requests end.
func (c *Client) Close() { c.idle.close() }

// A Response is the result of a request: an HTTP status, or the error that prevented one.
type Response struct {
	URL        string // Without credentials.
	Status     int
	Header     http.Header   // As received. Use RecordedHeaders before storing it.
	Body       []byte        // The first 4 KiB, decompressed.
	RetryAfter time.Duration // The Retry-After header of a 429 or 503 response.
	Err        *pb.AttemptError
}

// Send POSTs a request to the target and returns within the timeout. Failures are reported in Response.Err.
func (c *Client) Send(ctx context.Context, to *Target, request profile.Request, timeout time.Duration) Response {
	response, err := c.send(ctx, to, request, time.Now().Add(timeout))
	if err != nil {
		response.Err = toAttemptError(ctx, err, timeout)
	}
	response.URL = to.url
	return response
}

func (c *Client) send(ctx context.Context, to *Target, request profile.Request, deadline time.Time) (Response, error) {
	if to.err != nil {
		return Response{}, to.err
	}
	for _, header := range request.Headers {
		if !httpguts.ValidHeaderFieldValue(header.Value) {
			return Response{}, fail(pb.ErrorKind_ERROR_KIND_PAYLOAD,
				"the value of %s has a control character", header.Name)
		}
	}
	if to.tokenSource == nil {
		return c.post(ctx, to, request, deadline)
	}
	token, err := to.tokenSource.token(ctx, deadline)
	if err != nil {
		return Response{}, err
	}
	bearer := profile.Header{Name: "Authorization", Value: bearerValue(token.value)}
	request.Headers = append([]profile.Header{bearer}, request.Headers...)
	response, err := c.post(ctx, to, request, deadline)
	if response.Status == http.StatusUnauthorized || response.Status == http.StatusForbidden {
		to.tokenSource.invalidate(token)
	}
	return response, err
}

// post sends the request on an idle connection if there is one, and otherwise on a new one. It resends the request only
// if the receiver had closed the idle connection before the request arrived.
func (c *Client) post(ctx context.Context, to *Target, request profile.Request, deadline time.Time) (Response, error) {
	head := headFor(to.head, request)
	if idle := c.idle.take(to.route); idle != nil {
		ackedBefore := bytesAcked(idle.socket)
		response, err := idle.exchange(ctx, head, request, deadline)
		unread := err != nil && idle.closedBeforeRequest(err, ackedBefore, deadline)
		c.idle.put(to.route, idle)
		if !unread {
			return response, err
		}
	}
	fresh, err := c.connect(ctx, to, deadline)
	if err != nil {
		return Response{}, err
	}
	defer c.idle.put(to.route, fresh)
	return fresh.exchange(ctx, head, request, deadline)
}

func (c *Client) connect(ctx context.Context, to *Target, deadline time.Time) (*conn, error) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	dialStart := time.Now()
	socket, err := c.dialer.dial(ctx, to.route)
	if err != nil {
		return nil, err
	}
	if !to.route.secure {
		return newConn(socket, socket, dialStart, &c.writers), nil
	}
	secure, err := c.handshake(ctx, socket, to.route.host, to.identity)
	if err != nil {
		return nil, err
	}
	return newConn(socket, secure, dialStart, &c.writers), nil
}

// handshake starts TLS on a socket, and closes the socket if that fails. identity is the client certificate, or nil.
func (c *Client) handshake(
	ctx context.Context, socket net.Conn, host string, identity *tls.Certificate,
) (net.Conn, error) {
	config := certs.ClientConfig(nil, c.roots)
	config.ServerName = host
	// IIS and Apache ask for a client certificate by renegotiating, once they have seen the request's path.
	config.Renegotiation = tls.RenegotiateFreelyAsClient
	// With Config.Certificates, crypto/tls would send no certificate to a receiver that does not list its issuer.
	askedForCert := false
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		askedForCert = true
		return cmp.Or(identity, &tls.Certificate{}), nil
	}
	secure := tls.Client(socket, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = socket.Close()
		return nil, handshakeFailure(err, askedForCert)
	}
	return secure, nil
}
