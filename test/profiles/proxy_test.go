package profiles

import (
	"bufio"
	"encoding/binary"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

const proxyUser, proxyPassword = "ringback", "p@ss"

// A proxy is a test proxy that tunnels to loopback addresses from its own source address.
type proxy struct {
	listener net.Listener
	outgoing net.IP

	mu               sync.Mutex
	targets, callers []string
}

// A handshake reads a client's request for a tunnel, and returns the target and the response that grants it. The target
// is empty if the request is invalid.
type handshake func(client net.Conn, from *bufio.Reader) (target, granted string)

func newProxy(t *testing.T, outgoing string, negotiate handshake) *proxy {
	listener, err := net.Listen("tcp", harness.Addr(t)) // No other test may get this port after the listener closes.
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	p := &proxy{listener: listener, outgoing: net.ParseIP(outgoing)}
	go serve(p.listener, func(client net.Conn) { p.tunnel(client, negotiate) })
	return p
}

func (p *proxy) tunnel(client net.Conn, negotiate handshake) {
	from := bufio.NewReader(client)
	target, granted := negotiate(client, from)
	p.mu.Lock()
	p.targets, p.callers = append(p.targets, target), append(p.callers, hostOf(client.RemoteAddr().String()))
	p.mu.Unlock()
	if to, err := netip.ParseAddrPort(target); err != nil || !to.Addr().IsLoopback() {
		return
	}
	server, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: p.outgoing}}).Dial("tcp", target)
	if err != nil {
		return
	}
	_, _ = io.WriteString(client, granted)
	go func() {
		defer server.Close()
		_, _ = io.Copy(server, from)
	}()
	_, _ = io.Copy(client, server)
}

func (p *proxy) seen() (targets, callers []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.targets), slices.Compact(slices.Clone(p.callers))
}

func hostOf(addr string) string {
	host, _, _ := net.SplitHostPort(addr)
	return host
}

func connectHandshake(_ net.Conn, from *bufio.Reader) (target, granted string) {
	request, err := http.ReadRequest(from)
	if err != nil || request.Method != http.MethodConnect ||
		request.Header.Get("Proxy-Authorization") != string(harness.Basic(proxyUser, proxyPassword)) {
		return "", ""
	}
	return request.RequestURI, "HTTP/1.1 200 Connection established\r\n\r\n"
}

// socks5Handshake implements RFC 1928 and RFC 1929 for IPv4 addresses.
func socks5Handshake(client net.Conn, from *bufio.Reader) (target, granted string) {
	read := func(n byte) []byte {
		b := make([]byte, n)
		_, _ = io.ReadFull(from, b)
		return b
	}
	read(read(2)[1])
	_, _ = io.WriteString(client, "\x05\x02")
	user, password := read(read(2)[1]), read(read(1)[0])
	if string(user) != proxyUser || string(password) != proxyPassword {
		return "", ""
	}
	_, _ = io.WriteString(client, "\x01\x00")
	if string(read(4)) != "\x05\x01\x00\x01" {
		return "", ""
	}
	to := netip.AddrPortFrom(netip.AddrFrom4([4]byte(read(4))), binary.BigEndian.Uint16(read(2)))
	return to.String(), "\x05\x00\x00\x01\x00\x00\x00\x00\x00\x00"
}
