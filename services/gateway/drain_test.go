package gateway

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestDrainWaitsForRecentClientsAndClosesTheirConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		new(Drainer).Drain()
		require.Zero(t, time.Since(began), "an idle server does not wait")

		drainer := &Drainer{Next: http.NotFoundHandler()}
		connectionHeader := func() string {
			response := httptest.NewRecorder()
			drainer.ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/", nil))
			return response.Header().Get("Connection")
		}
		require.Empty(t, connectionHeader())
		drainer.Drain()
		require.Equal(t, reuseWindow, time.Since(began))
		require.Equal(t, "close", connectionHeader())
	})
}
