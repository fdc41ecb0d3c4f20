package egress

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
)

const (
	// maxStoredBody is how much of a response body is kept for the delivery history.
	maxStoredBody = 4 << 10
	// maxResponseBytes is how much of a response, including headers, is read before the connection is closed.
	maxResponseBytes = 128 << 10
	// bodyReadTimeout limits the time spent reading what follows the status line. It is short because the status
	// alone decides the outcome.
	bodyReadTimeout = 2 * time.Second
)

// A conn is a connection to a receiver, which carries one request at a time.
type conn struct {
	socket    net.Conn
	stream    net.Conn         // The socket, or TLS over it.
	limited   io.LimitedReader // Limits the bytes read for one response.
	in        *bufio.Reader
	writers   *sync.Pool // Of *bufio.Writer. A connection that waits for a response or is idle holds none.
	opened    time.Time
	dialTime  time.Duration // How long it took to connect, which is at least one round trip.
	idleSince time.Time
	reusable  bool
}

func newConn(socket, stream net.Conn, dialStart time.Time, writers *sync.Pool) *conn {
	c := &conn{socket: socket, stream: stream, writers: writers, opened: dialStart, dialTime: time.Since(dialStart)}
	c.limited.R = stream
	c.in = bufio.NewReaderSize(&c.limited, 2<<10)
	return c
}

// close closes the socket directly, because sending the TLS close_notify alert could block.
func (c *conn) close() { _ = c.socket.Close() }

// exchange sends a request and reads its response. Errors after the status has been read are not returned; they only
// prevent the connection from being reused.
func (c *conn) exchange(
	ctx context.Context, head string, request profile.Request, deadline time.Time,
) (Response, error) {
	c.reusable, c.limited.N = false, maxResponseBytes
	if err := c.stream.SetDeadline(deadline); err != nil {
		return Response{}, fmt.Errorf("set deadline: %w", err)
	}
	stop := context.AfterFunc(ctx, c.close)
	defer func() { c.reusable = stop() && c.reusable }()

	// A receiver may respond and close the connection without reading all of a long request, so try to read a response
	// even if the write fails.
	writeErr := c.write(head, request)
	response, complete, err := readResponse(c.in, func() {
		if soon := time.Now().Add(bodyReadTimeout); soon.Before(deadline) {
			_ = c.stream.SetDeadline(soon)
		}
	})
	if err != nil {
		return Response{}, errors.Join(writeErr, err)
	}
	if response.Status == http.StatusTooManyRequests || response.Status == http.StatusServiceUnavailable {
		response.RetryAfter = retryAfter(response.Header.Get("Retry-After"), time.Now())
	}
	c.reusable = writeErr == nil && complete
	return response, nil
}

func (c *conn) write(head string, request profile.Request) error {
	out, ok := c.writers.Get().(*bufio.Writer)
	if !ok {
		out = bufio.NewWriter(nil)
	}
	out.Reset(c.stream)
	defer func() {
		out.Reset(nil)
		c.writers.Put(out)
	}()

	b := append(out.AvailableBuffer(), head...)
	for _, header := range request.Headers {
		b = append(append(append(append(b, header.Name...), ": "...), header.Value...), "\r\n"...)
	}
	b = strconv.AppendInt(append(b, "Content-Length: "...), int64(len(request.Body)), 10)
	_, _ = out.Write(append(b, "\r\n\r\n"...)) // Flush reports the first error.
	_, _ = out.Write(request.Body)
	return out.Flush()
}

// closedBeforeRequest reports whether the exchange that returned err failed because the receiver had closed the
// connection before the request arrived. ackedBefore is the result of bytesAcked before the request was written.
//
// A reset alone does not show that, because a receiver can read a request and then reset the connection. The receiver
// must have closed the connection in the normal way without acknowledging any of the request, and then reset it when
// the request arrived.
func (c *conn) closedBeforeRequest(err error, ackedBefore uint64, deadline time.Time) bool {
	if c.limited.N < maxResponseBytes || ackedBefore == 0 || errors.Is(err, syscall.ECONNRESET) {
		return false
	}
	if errors.Is(err, io.EOF) && !errors.Is(err, syscall.EPIPE) {
		// The reset arrives up to one round trip after the receiver's FIN, so wait for it and probe the socket.
		<-time.After(min(c.dialTime+20*time.Millisecond, time.Until(deadline)))
		_, err = withoutProxyTLS(c.socket).Write(nil)
	}
	wasReset := errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
	return wasReset && bytesAcked(c.socket) == ackedBefore
}

// withoutProxyTLS returns the TCP connection under a TLS connection to the egress proxy, and any other socket as it is.
func withoutProxyTLS(socket net.Conn) net.Conn {
	if toProxy, ok := socket.(*tls.Conn); ok {
		return toProxy.NetConn()
	}
	return socket
}
