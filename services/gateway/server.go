package gateway

import (
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// A client has clientTimeout to send its request, and the deadline is renewed after each chunkSize bytes of a large
// body. The client must also accept each write of the response within clientTimeout.
const (
	clientTimeout = 30 * time.Second
	chunkSize     = 64 << 10
)

type shutdownKey struct{}

// NewServer returns a server for handler that limits header size and disconnects slow clients. Its Shutdown method also
// ends open watch streams.
func NewServer(handler http.Handler, logger *slog.Logger) *http.Server {
	return newServer(handler, logger, clientTimeout)
}

func newServer(handler http.Handler, logger *slog.Logger, timeout time.Duration) *http.Server {
	shutdown, beginShutdown := context.WithCancel(context.Background())
	server := &http.Server{
		Handler:           extendDeadlines(handler, timeout),
		ReadHeaderTimeout: timeout / 3,
		ReadTimeout:       timeout,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
		ConnState:         trackRequests,
		BaseContext: func(net.Listener) context.Context {
			return context.WithValue(context.Background(), shutdownKey{}, shutdown)
		},
	}
	server.RegisterOnShutdown(beginShutdown)
	return server
}

// untilShutdown returns a context that is also cancelled when the server starts to shut down. It is for streaming
// requests, which never end by themselves.
func untilShutdown(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	shutdown, ok := ctx.Value(shutdownKey{}).(context.Context)
	if !ok {
		return ctx, cancel
	}
	stop := context.AfterFunc(shutdown, cancel)
	return ctx, func() { stop(); cancel() }
}

// extendDeadlines extends a connection's read and write deadlines whenever the client makes progress. The timeouts of
// http.Server cannot do this, because they apply to the whole request.
func extendDeadlines(next http.Handler, timeout time.Duration) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		writer := &deadlineWriter{ResponseWriter: w, control: http.NewResponseController(w), timeout: timeout}
		if hasLargeBody(r) {
			r = r.WithContext(r.Context()) // Copy the request, because the server needs the original Body.
			r.Body = &deadlineBody{ReadCloser: r.Body, control: writer.control, timeout: timeout}
		}
		next.ServeHTTP(writer, r)
		writer.extend() // Allow time to flush buffered output.
	})
}

type deadlineWriter struct {
	http.ResponseWriter
	control *http.ResponseController
	timeout time.Duration
}

func (w *deadlineWriter) extend() { _ = w.control.SetWriteDeadline(time.Now().Add(w.timeout)) }

func (w *deadlineWriter) Write(b []byte) (int, error) {
	w.extend()
	return w.ResponseWriter.Write(b)
}

func (w *deadlineWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

type deadlineBody struct {
	io.ReadCloser
	control  *http.ResponseController
	timeout  time.Duration
	progress int // Bytes read since the deadline was last extended.
}

func (b *deadlineBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.progress += n
	if b.progress >= chunkSize && err == nil {
		b.progress = 0
		_ = b.control.SetReadDeadline(time.Now().Add(b.timeout))
	}
	return n, err
}
