package profiles

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

// A rawReceiver records the exact bytes of each request and responds with 200.
type rawReceiver struct {
	url, host string
	arrivals  chan rawRequest
}

type rawRequest struct {
	raw    string
	header http.Header
	body   []byte
}

// newRawReceiver starts a rawReceiver. It serves HTTPS if ca is not nil.
func newRawReceiver(t *testing.T, ca *harness.CA) *rawReceiver {
	t.Helper()
	listener, scheme := listen(t, "127.0.0.1"), "http://"
	if ca != nil {
		listener, scheme = tls.NewListener(listener, &tls.Config{Certificates: []tls.Certificate{ca.Issue(t).TLS}}),
			"https://"
	}
	host := listener.Addr().String()
	p := &rawReceiver{url: scheme + host, host: host, arrivals: make(chan rawRequest, 100)}
	go serve(listener, p.read)
	return p
}

func (p *rawReceiver) read(conn net.Conn) {
	var raw bytes.Buffer
	request, err := http.ReadRequest(bufio.NewReader(io.TeeReader(conn, &raw)))
	if err != nil {
		return
	}
	body, _ := io.ReadAll(request.Body)
	p.arrivals <- rawRequest{raw.String(), request.Header, body}
	_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
}

func (p *rawReceiver) next(t *testing.T) rawRequest {
	t.Helper()
	select {
	case a := <-p.arrivals:
		return a
	case <-time.After(harness.WaitTimeout):
		t.Fatal("no request came")
		return rawRequest{}
	}
}

// wire joins the lines of a request with CRLF. The last line is the body.
func wire(lines ...string) string { return strings.Join(lines, "\r\n") }

func listen(t *testing.T, ip string) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", ip+":0")
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	return listener
}

func serve(listener net.Listener, handle func(net.Conn)) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer conn.Close()
			handle(conn)
		}()
	}
}
