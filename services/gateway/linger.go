package gateway

import (
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"time"
)

// Linger wraps the listener of a server from NewServer, so that an error response reaches a client that is still
// sending its request.
//
// Closing a socket that has unread data resets the connection, and the client then sees a broken pipe instead of the
// response. A connection that is closed during a request therefore first discards incoming data, for at most
// clientTimeout.
func Linger(listener net.Listener) net.Listener { return lingeringListener{listener} }

type lingeringListener struct{ net.Listener }

func (l lingeringListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if closer, ok := conn.(halfCloser); ok {
		return &lingeringConn{halfCloser: closer}, nil
	}
	return conn, err
}

// halfCloser is a connection whose write side can be closed separately.
type halfCloser interface {
	net.Conn
	CloseWrite() error
}

type lingeringConn struct {
	halfCloser
	inRequest atomic.Bool
}

// trackRequests is the http.Server.ConnState hook. It records whether a connection is in the middle of a request.
func trackRequests(conn net.Conn, state http.ConnState) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	if c, ok := conn.(*lingeringConn); ok {
		c.inRequest.Store(state == http.StateActive)
	}
}

// Close closes the connection, after draining it if a request is in progress. It drains in the background, because the
// server holds a lock while it closes connections.
func (c *lingeringConn) Close() error {
	if !c.inRequest.Swap(false) {
		return c.halfCloser.Close()
	}
	_ = c.CloseWrite() // If the connection is broken, the reading ends at once.
	_ = c.SetReadDeadline(time.Now().Add(clientTimeout))
	go func() {
		_, _ = io.Copy(io.Discard, c.halfCloser)
		_ = c.halfCloser.Close()
	}()
	return nil
}
