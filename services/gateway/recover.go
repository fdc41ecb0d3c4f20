package gateway

import (
	"errors"
	"log/slog"
	"net/http"
	"runtime/debug"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc/codes"
)

// recoverPanics logs and counts a panic in next. It responds with 500 if the response has not started. Otherwise it
// aborts the response, so that the client does not mistake a partial response for a complete one.
//
// http.ErrAbortHandler passes through, because handlers use it to abort a response on purpose.
func recoverPanics(next http.Handler, logger *slog.Logger, panics prometheus.Counter) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		writer := &trackingWriter{ResponseWriter: w}
		defer func() {
			value := recover()
			if value == nil {
				return
			}
			if err, ok := value.(error); ok && errors.Is(err, http.ErrAbortHandler) {
				panic(http.ErrAbortHandler)
			}
			panics.Inc()
			// The URL is left out because it may contain credentials. The stack identifies the route.
			logger.Error("recovered from a panic in an HTTP request",
				"method", r.Method, "panic", value, "stack", string(debug.Stack()))
			if writer.started {
				panic(http.ErrAbortHandler)
			}
			clear(w.Header()) // Drop the headers of the intended response, such as Content-Length.
			w.Header().Set("X-Content-Type-Options", "nosniff")
			writeJSONError(w, httpError{http.StatusInternalServerError, codes.Internal, "internal error"})
		}()
		next.ServeHTTP(writer, r)
	})
}

// trackingWriter records whether a handler has started its response.
type trackingWriter struct {
	http.ResponseWriter
	started bool
}

func (w *trackingWriter) WriteHeader(status int) {
	w.ResponseWriter.WriteHeader(status)
	w.started = true
}

func (w *trackingWriter) Write(b []byte) (int, error) {
	w.started = true
	return w.ResponseWriter.Write(b)
}

// FlushError is called by http.ResponseController. A flush sends the headers, so it starts the response.
func (w *trackingWriter) FlushError() error {
	w.started = true
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *trackingWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
