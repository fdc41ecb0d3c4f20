package gateway

import (
	"net"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

// pipe replaces a real socket, whose deadlines would not follow the fake clock of synctest.
type pipe struct{ net.Conn }

func (pipe) CloseWrite() error { return nil }

func TestConnectionLingersOnlyDuringRequestAndUntilTimeout(t *testing.T) {
	const pause = 7 * time.Second
	for state, lasts := range map[http.ConnState]time.Duration{http.StateIdle: 0, http.StateActive: clientTimeout} {
		synctest.Test(t, func(t *testing.T) {
			client, server := net.Pipe()
			conn, began := &lingeringConn{halfCloser: pipe{server}}, time.Now()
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
