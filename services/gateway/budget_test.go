package gateway

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestLargeBodiesShareABudget(t *testing.T) {
	var handler http.Handler
	post := func(size int) int {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(make([]byte, size))))
		return w.Code
	}
	meanwhile := func() {}
	handler = withBodyBudget(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := (bodyLimit{"body", "enough", maxBuffered}).read(r); err != nil {
			writeJSONError(w, err)
		} else if r.ContentLength == maxBuffered {
			meanwhile()
		}
	}))
	meanwhile = func() {
		require.Equal(t, http.StatusTooManyRequests, post(chunkSize+1))
		require.Equal(t, http.StatusOK, post(chunkSize))
	}
	require.Equal(t, http.StatusOK, post(maxBuffered))
	require.Equal(t, http.StatusOK, post(chunkSize+1))
}
