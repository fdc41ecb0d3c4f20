package egress

import (
	"bufio"
	"context"
	"errors"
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
	keptBody = 4 << 10
	// maxAnswer is how much is read of an answer, headers included, before its connection is given up.
	maxAnswer = 128 << 10
	// bodyPatience is how long a body may take. The status has decided by then, so the body is only for the record.
	bodyPatience = 2 * time.Second
	// maxRetryAfter is more than any retention, and keeps the arithmetic from overflowing.
	maxRetryAfter = 10 * 365 * 24 * time.Hour
)

// A conn is a connection to a receiver, which carries one request at a time.
type conn struct {
	socket    net.Conn
	stream    net.Conn // The socket, or TLS over it.
	allowance io.LimitedReader
	in        *bufio.Reader
	out       *bufio.Writer
	opened    time.Time
	setup     time.Duration // How long opening took: a round trip at least.
	idleSince time.Time
	reusable  bool
}

func newConn(socket, stream net.Conn, began time.Time) *conn {
	c := &conn{socket: socket, stream: stream, opened: began, setup: time.Since(began), out: bufio.NewWriter(stream)}
	c.allowance.R = stream
	c.in = bufio.NewReaderSize(&c.allowance, 2<<10)
	return c
}

// close skips the farewell of TLS, which could block.
func (c *conn) close() { _ = c.socket.Close() }

// exchange sends a request and reads its answer. Once the status is known, nothing counts as an error.
func (c *conn) exchange(ctx context.Context, head string, request profile.Request, deadline time.Time) (Response, error) {
	c.reusable, c.allowance.N = false, maxAnswer
	if err := c.stream.SetDeadline(deadline); err != nil {
		return Response{}, err
	}
	stop := context.AfterFunc(ctx, c.close)
	defer func() { c.reusable = stop() && c.reusable }()

	// A receiver may answer and hang up without reading a long request, so a failed write is not yet the end.
	unsent := c.write(head, request)
	response, err := c.readHead() //nolint:bodyclose // Closing would read on to the body's end. An unread body closes the connection.
	if err != nil {
		return Response{}, errors.Join(unsent, err)
	}
	answer := Response{Status: response.StatusCode}
	if answer.Status == http.StatusTooManyRequests || answer.Status == http.StatusServiceUnavailable {
		answer.RetryAfter = retryAfter(response.Header.Get("Retry-After"), time.Now())
	}
	if response.Body != http.NoBody {
		if soon := time.Now().Add(bodyPatience); soon.Before(deadline) {
			_ = c.stream.SetDeadline(soon)
		}
		if answer.Body, err = io.ReadAll(io.LimitReader(response.Body, keptBody)); err == nil && !response.Close {
			_, err = io.Copy(io.Discard, response.Body)
		}
	}
	c.reusable = unsent == nil && err == nil && !response.Close && answer.Status >= 200 && c.in.Buffered() == 0
	return answer, nil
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

// readHead passes over interim answers, such as 100 Continue.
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

// wasReset reports whether the exchange that ended in err failed because the receiver had closed the connection with
// the request unread. TCP answers unread data with a reset, where a receiver that reads and then hangs up sends none.
func (c *conn) wasReset(err error, deadline time.Time) bool {
	if c.allowance.N < maxAnswer {
		return false
	}
	if errors.Is(err, io.EOF) && !isReset(err) {
		// The goodbye crossed the request, so a reset would be up to a round trip behind it.
		<-time.After(min(c.setup+20*time.Millisecond, time.Until(deadline)))
		_, err = c.socket.Write(nil)
	}
	return isReset(err)
}

func isReset(err error) bool {
	return errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}

// retryAfter reads seconds or an HTTP date. Anything else asks for nothing.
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
