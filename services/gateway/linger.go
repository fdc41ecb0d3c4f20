package gateway

import (
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"time"
)

// Linger wraps the listener of a server from NewServer, so that a refusal reaches a client that is still sending.
//
// Closing a socket with bytes unread resets it, and the client then sees a broken pipe instead of the answer. So a
// connection that is closed in the course of a request first discards what comes, for a patience at most.
func Linger(listener net.Listener) net.Listener { return lingeringListener{listener} }

type lingeringListener struct{ net.Listener }

func (l lingeringListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if halves, ok := conn.(duplex); ok {
		return &lingeringConn{duplex: halves}, nil
	}
	return conn, err
}

// A duplex is a connection whose sending half can be closed alone.
type duplex interface {
	net.Conn
	CloseWrite() error
}

type lingeringConn struct {
	duplex
	inRequest atomic.Bool
}

// trackRequests is a server's ConnState.
func trackRequests(conn net.Conn, state http.ConnState) {
	if c, ok := conn.(*lingeringConn); ok {
		c.inRequest.Store(state == http.StateActive)
	}
}

// Close does not wait, since the server holds a lock while it closes its connections.
func (c *lingeringConn) Close() error {
	if !c.inRequest.Swap(false) {
		return c.duplex.Close()
	}
	_ = c.CloseWrite() // If the connection is broken, the reading ends at once.
	_ = c.SetReadDeadline(time.Now().Add(patience))
	go func() {
		_, _ = io.Copy(io.Discard, c.duplex)
		_ = c.duplex.Close()
	}()
	return nil
}
