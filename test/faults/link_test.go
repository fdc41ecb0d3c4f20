package faults

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

// A link is a TCP proxy to one server. Either direction can be stopped without closing anything, as a network
// partition would.
type link struct {
	addr               string
	toServer, toClient valve

	mu    sync.Mutex
	conns map[net.Conn]struct{}
}

// A valve holds up the data of one direction while it is shut.
type valve struct {
	pause   sync.RWMutex // Held for writing while the valve is shut.
	waiting atomic.Int32
}

func (v *valve) shut() { v.pause.Lock() }

func (v *valve) open() { v.pause.Unlock() }

func (v *valve) isHoldingData() bool { return v.waiting.Load() > 0 }

func (v *valve) awaitOpen() {
	v.waiting.Add(1)
	defer v.waiting.Add(-1)
	v.pause.RLock()
	defer v.pause.RUnlock()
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
	l.conns[client], l.conns[server] = struct{}{}, struct{}{}
	l.mu.Unlock()

	go forward(client, server, &l.toClient)
	forward(server, client, &l.toServer)

	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.conns, client)
	delete(l.conns, server)
}

func forward(to, from net.Conn, through *valve) {
	defer to.Close()
	defer from.Close()
	for buffer := make([]byte, 32<<10); ; {
		n, err := from.Read(buffer)
		through.awaitOpen()
		if err != nil {
			return
		}
		if _, err := to.Write(buffer[:n]); err != nil {
			return
		}
	}
}

// reset closes the connections, which loses the data that has been held up.
func (l *link) reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for conn := range l.conns {
		conn.Close()
	}
}

func (l *link) cut() {
	l.toServer.shut()
	l.toClient.shut()
}

// heal ends a cut. The data that was held up is forwarded, or, if reset is set, lost.
func (l *link) heal(reset bool) {
	if reset {
		l.reset()
	}
	l.toServer.open()
	l.toClient.open()
}
