package egress

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
)

const (
	// maxStoredBody is how much of a response body is kept for the delivery history.
	maxStoredBody = 4 << 10
	// maxResponseBytes is how much of a response, including headers, is read before the connection is closed.
	maxResponseBytes = 128 << 10
	// bodyReadTimeout limits the time spent reading a body. It is short because the status alone decides the outcome.
	bodyReadTimeout = 2 * time.Second
	// maxRetryAfter caps Retry-After to prevent overflow. It is longer than any retention period.
	maxRetryAfter = 10 * 365 * 24 * time.Hour
)

// A conn is a connection to a receiver, which carries one request at a time.
type conn struct {
	socket    net.Conn
	stream    net.Conn         // The socket, or TLS over it.
	limited   io.LimitedReader // Limits the bytes read for one response.
	in        *bufio.Reader
	out       *bufio.Writer
	opened    time.Time
	dialTime  time.Duration // How long it took to connect, which is at least one round trip.
	idleSince time.Time
	reusable  bool
}

func newConn(socket, stream net.Conn, dialStart time.Time) *conn {
	c := &conn{
		socket: socket, stream: stream, opened: dialStart, dialTime: time.Since(dialStart),
		out: bufio.NewWriter(stream),
	}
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
	response, err := c.readHead() //nolint:bodyclose // Close would read the whole body, however long it is.
	if err != nil {
		return Response{}, errors.Join(writeErr, err)
	}
	result := Response{Status: response.StatusCode, Header: response.Header}
	if result.Status == http.StatusTooManyRequests || result.Status == http.StatusServiceUnavailable {
		result.RetryAfter = retryAfter(response.Header.Get("Retry-After"), time.Now())
	}
	if response.Body != http.NoBody {
		if soon := time.Now().Add(bodyReadTimeout); soon.Before(deadline) {
			_ = c.stream.SetDeadline(soon)
		}
		result.Body, err = io.ReadAll(io.LimitReader(response.Body, maxStoredBody))
		if err == nil && !response.Close {
			_, err = io.Copy(io.Discard, response.Body)
		}
	}
	c.reusable = writeErr == nil && err == nil && !response.Close && result.Status >= 200 && c.in.Buffered() == 0
	return result, nil
}

func (c *conn) write(head string, request profile.Request) error {
	b := append(c.out.AvailableBuffer(), head...)
	for _, header := range request.Headers {
		b = append(append(append(append(b, header.Name...), ": "...), header.Value...), "\r\n"...)
	}
	b = strconv.AppendInt(append(b, "Content-Length: "...), int64(len(request.Body)), 10)
	_, _ = c.out.Write(append(b, "\r\n\r\n"...)) // Flush reports the first error.
	_, _ = c.out.Write(request.Body)
	return c.out.Flush()
}

// readHead reads the status line and headers of the final response, skipping interim ones such as 100 Continue.
func (c *conn) readHead() (*http.Response, error) {
	for {
		if _, err := c.in.Peek(1); err != nil { // ReadResponse would hide a plain EOF.
			return nil, err
		}
		response, err := http.ReadResponse(c.in, nil)
		switch {
		case err != nil:
			return nil, err
		case response.StatusCode < 100:
			return nil, errors.New("malformed status")
		case response.StatusCode >= 200, response.StatusCode == http.StatusSwitchingProtocols:
			return response, nil
		}
	}
}

// wasReset reports whether the exchange that returned err failed because the receiver closed the connection without
// reading the request. TCP sends a reset for unread data, but not when a receiver reads the request and then closes.
func (c *conn) wasReset(err error, deadline time.Time) bool {
	if c.limited.N < maxResponseBytes {
		return false
	}
	if errors.Is(err, io.EOF) && !isReset(err) {
		// The receiver's FIN may have crossed the request in transit. The reset would then arrive up to one round trip
		// later, so wait for it and probe the socket.
		<-time.After(min(c.dialTime+20*time.Millisecond, time.Until(deadline)))
		_, err = c.socket.Write(nil)
	}
	return isReset(err)
}

func isReset(err error) bool {
	return errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}

// retryAfter parses a Retry-After value, which is seconds or an HTTP date. It returns 0 for anything else.
func retryAfter(value string, now time.Time) time.Duration {
	if value != "" && strings.Trim(value, "0123456789.") == "" {
		seconds, _ := strconv.ParseFloat(value, 64)
		return time.Duration(min(seconds, maxRetryAfter.Seconds()) * float64(time.Second))
	}
	if date, err := http.ParseTime(value); err == nil {
		return min(max(date.Sub(now), 0), maxRetryAfter)
	}
	return 0
}
