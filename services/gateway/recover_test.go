package gateway

import (
	"bytes"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
)

// newPanicCounter returns a counter and a function that reads its value.
func newPanicCounter(t *testing.T) (prometheus.Counter, func() int) {
	counter, registry := prometheus.NewCounter(prometheus.CounterOpts{Name: "panics_total"}), prometheus.NewRegistry()
	registry.MustRegister(counter)
	return counter, func() int {
		families, err := registry.Gather()
		require.NoError(t, err)
		return int(families[0].GetMetric()[0].GetCounter().GetValue())
	}
}

func TestRecoverPanics(t *testing.T) {
	for name, c := range map[string]struct {
		handle func(http.ResponseWriter)
		status int // Zero if the response must be aborted.
		panics int
	}{
		"no panic": {func(http.ResponseWriter) {}, http.StatusOK, 0},
		"before the response": {func(w http.ResponseWriter) {
			w.Header().Set("Content-Length", "1000")
			panic("boom")
		}, http.StatusInternalServerError, 1},
		"after the header": {func(w http.ResponseWriter) {
			w.WriteHeader(http.StatusCreated)
			panic("boom")
		}, 0, 1},
		"after a write": {func(w http.ResponseWriter) {
			_, _ = io.WriteString(w, "partial")
			panic("boom")
		}, 0, 1},
		"after a flush": {func(w http.ResponseWriter) {
			_ = http.NewResponseController(w).Flush()
			panic("boom")
		}, 0, 1},
		"deliberate abort": {func(http.ResponseWriter) { panic(http.ErrAbortHandler) }, 0, 0},
	} {
		t.Run(name, func(t *testing.T) {
			var log bytes.Buffer
			counter, count := newPanicCounter(t)
			handler := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { c.handle(w) })
			server := httptest.NewServer(recoverPanics(handler, slog.New(slog.NewTextHandler(&log, nil)), counter))
			defer server.Close()

			response, err := server.Client().Get(server.URL + "/?pwd=hunter2")
			if err == nil {
				defer response.Body.Close()
				_, err = io.ReadAll(response.Body)
			}
			server.Close() // Wait for the handler before reading the log.

			if c.status == 0 {
				require.Error(t, err)
			} else {
				require.NoError(t, err)
				require.Equal(t, c.status, response.StatusCode)
			}
			require.Equal(t, c.panics, count())
			require.Equal(t, c.panics, strings.Count(log.String(), "panic=boom"))
			require.NotContains(t, log.String(), "hunter2")
		})
	}
}

func TestGatewayRecoversFromPanicInRoute(t *testing.T) {
	counter, count := newPanicCounter(t)
	// With no connection to ingest, the route dereferences nil.
	handler := New(Config{Logger: slog.New(slog.DiscardHandler), Panics: counter})
	request, response := httptest.NewRequest(http.MethodGet, "/v1/tenants", nil), httptest.NewRecorder()
	request.Header.Set("Authorization", "Bearer key")

	handler.ServeHTTP(response, request)

	require.Equal(t, http.StatusInternalServerError, response.Code)
	require.JSONEq(t, `{"code": 13, "message": "internal error", "details": []}`, response.Body.String())
	require.Equal(t, 1, count())
}
