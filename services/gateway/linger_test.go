package gateway

import (
	"net"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

// A pipe stands for a socket, which would not follow a test's clock.
type pipe struct{ net.Conn }

func (pipe) CloseWrite() error { return nil }

func TestOnlyAConnectionInARequestLingersAndNotForEver(t *testing.T) {
	const pause = 7 * time.Second
	for state, lasts := range map[http.ConnState]time.Duration{http.StateIdle: 0, http.StateActive: patience} {
		synctest.Test(t, func(t *testing.T) {
			client, server := net.Pipe()
			conn, began := &lingeringConn{duplex: pipe{server}}, time.Now()
			trackRequests(conn, http.StateActive)
			trackRequests(conn, state)
			require.NoError(t, conn.Close())
			for {
				if _, err := client.Write([]byte("more")); err != nil {
					break
				}
				require.Less(t, time.Since(began), lasts, state)
				<-time.After(pause)
			}
			require.GreaterOrEqual(t, time.Since(began), lasts, state)
		})
	}
}
