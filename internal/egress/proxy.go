package egress

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/net/proxy"

	"github.com/ringback-dev/ringback/internal/certs"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A handshake asks the proxy at the other end of a connection for a tunnel to an address.
type handshake func(toProxy net.Conn, address string) (net.Conn, error)

// newTunnel returns a dialFunc that connects through a proxy tunnel, even for plain HTTP. The proxy receives the IP
// address that the guard checked, never a host name, which it might resolve differently.
func newTunnel(proxyURL string, direct dialFunc, roots *certs.Reloading[x509.CertPool]) (dialFunc, error) {
	u, err := url.Parse(strings.TrimSpace(proxyURL))
	if err != nil || u.Hostname() == "" {
		return nil, errors.New("must be a URL, such as http://proxy:3128 or socks5://user:password@proxy:1080")
	}
	var (
		openTunnel handshake
		port       string
	)
	switch u.Scheme {
	case "http":
		openTunnel, port = httpConnect(u.User), "80"
	case "https":
		connect := httpConnect(u.User)
		openTunnel = func(c net.Conn, address string) (net.Conn, error) {
			tlsConfig := certs.ClientConfig(nil, roots)
			tlsConfig.ServerName = u.Hostname()
			return connect(tls.Client(c, tlsConfig), address)
		}
		port = "443"
	case "socks5", "socks5h":
		openTunnel, port = socks5(u.User), "1080"
	default:
		return nil, errors.New("must begin with http://, https:// or socks5://")
	}
	at := net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), port))

	return func(ctx context.Context, address string) (net.Conn, error) {
		toProxy, err := direct(ctx, at)
		if err != nil {
			return nil, fail(pb.ErrorKind_ERROR_KIND_PROXY, "the egress proxy cannot be reached")
		}
		stop := context.AfterFunc(ctx, func() { _ = toProxy.Close() })
		tunnel, err := openTunnel(toProxy, address)
		if !stop() {
			return nil, ctx.Err()
		}
		if err != nil {
			_ = toProxy.Close()
			return nil, fail(pb.ErrorKind_ERROR_KIND_PROXY, "the egress proxy did not connect to %s: %v", address, err)
		}
		return tunnel, nil
	}, nil
}

func httpConnect(user *url.Userinfo) handshake {
	var credentials string
	if user != nil {
		password, _ := user.Password()
		credentials = "Proxy-" + basicAuthHeader(user.Username(), password) + "\r\n"
	}
	return func(toProxy net.Conn, address string) (net.Conn, error) {
		_, err := fmt.Fprintf(toProxy, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n%s\r\n", address, credentials)
		if err != nil {
			return nil, errors.New("the connection to it failed")
		}
		// The receiver sends nothing until it gets a request, so the buffered reader cannot consume tunnel data.
		reader := bufio.NewReader(io.LimitReader(toProxy, maxResponseBytes))
		response, err := http.ReadResponse(reader, nil) //nolint:bodyclose // The body is the tunnel.
		switch {
		case err != nil:
			return nil, errors.New("it gave no HTTP response")
		case response.StatusCode/100 != 2:
			return nil, fmt.Errorf("it responded with %d", response.StatusCode)
		}
		return toProxy, nil
	}
}

func socks5(user *url.Userinfo) handshake {
	var auth *proxy.Auth
	if user != nil {
		auth = &proxy.Auth{User: user.Username()}
		auth.Password, _ = user.Password()
	}
	return func(toProxy net.Conn, address string) (net.Conn, error) {
		socks, err := proxy.SOCKS5("tcp", "", auth, dialled{toProxy})
		if err != nil {
			return nil, err
		}
		if _, err := socks.Dial("tcp", address); err != nil {
			return nil, rootCause(err)
		}
		return toProxy, nil
	}
}

// dialled is a proxy.Dialer that returns an existing connection.
type dialled struct{ net.Conn }

func (d dialled) Dial(_, _ string) (net.Conn, error) { return d.Conn, nil }
