package faults

import (
	"net"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

// A link is a TCP proxy to one server. While it is cut, it forwards nothing and closes nothing, like a network
// partition.
type link struct {
	addr  string
	pause sync.RWMutex // Held for writing while the link is cut.

	mu    sync.Mutex
	conns map[net.Conn]struct{}
}

func newLink(t *testing.T, target string) *link {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	l := &link{addr: listener.Addr().String(), conns: map[net.Conn]struct{}{}}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go l.relay(client, target)
		}
	}()
	return l
}

func (l *link) relay(client net.Conn, target string) {
	server, err := net.Dial("tcp", target)
	if err != nil {
		client.Close()
		return
	}
	l.mu.Lock()
	l.conns[client] = struct{}{}
	l.mu.Unlock()

	go l.copy(client, server)
	l.copy(server, client)

	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.conns, client)
}

func (l *link) copy(to, from net.Conn) {
	defer to.Close()
	defer from.Close()
	for buffer := make([]byte, 32<<10); ; {
		n, err := from.Read(buffer)
		l.awaitOpen()
		if err != nil {
			return
		}
		if _, err := to.Write(buffer[:n]); err != nil {
			return
		}
	}
}

func (l *link) awaitOpen() {
	l.pause.RLock()
	defer l.pause.RUnlock()
}

func (l *link) cut() { l.pause.Lock() }

// heal ends the partition. The delayed data is forwarded, or, if reset is set, lost by closing the connections.
func (l *link) heal(reset bool) {
	defer l.pause.Unlock()
	if reset {
		l.mu.Lock()
		defer l.mu.Unlock()
		for conn := range l.conns {
			conn.Close()
		}
	}
}
