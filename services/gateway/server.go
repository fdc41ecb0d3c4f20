package gateway

import (
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// A client has a patience to send its request, and another for each further stride of a long body. It must take each
// write of the answer within one too.
const (
	patience = 30 * time.Second
	stride   = 64 << 10
)

type shutdownKey struct{}

// NewServer serves a handler within the limits on headers and slow clients. Its Shutdown ends the watches that are open.
func NewServer(handler http.Handler, logger *slog.Logger) *http.Server {
	return newServer(handler, logger, patience)
}

func newServer(handler http.Handler, logger *slog.Logger, patience time.Duration) *http.Server {
	shutdown, begin := context.WithCancel(context.Background())
	server := &http.Server{
		Handler:           paced(handler, patience),
		ReadHeaderTimeout: patience / 3,
		ReadTimeout:       patience,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
		ConnState:         trackRequests,
		BaseContext: func(net.Listener) context.Context {
			return context.WithValue(context.Background(), shutdownKey{}, shutdown)
		},
	}
	server.RegisterOnShutdown(begin)
	return server
}

// untilShutdown is for a request that would never end by itself.
func untilShutdown(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	shutdown, ok := ctx.Value(shutdownKey{}).(context.Context)
	if !ok {
		return ctx, cancel
	}
	stop := context.AfterFunc(shutdown, cancel)
	return ctx, func() { stop(); cancel() }
}

// paced moves a connection's deadlines on as the client makes progress, which the server's own timeouts cannot.
func paced(next http.Handler, patience time.Duration) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		writer := &pacedWriter{ResponseWriter: w, control: http.NewResponseController(w), patience: patience}
		if isLong(r) {
			r = r.WithContext(r.Context()) // The server must still find its own Body in the original.
			r.Body = &pacedBody{ReadCloser: r.Body, control: writer.control, patience: patience}
		}
		next.ServeHTTP(writer, r)
		writer.extend() // For what is still buffered.
	})
}

type pacedWriter struct {
	http.ResponseWriter
	control  *http.ResponseController
	patience time.Duration
}

func (w *pacedWriter) extend() { _ = w.control.SetWriteDeadline(time.Now().Add(w.patience)) }

func (w *pacedWriter) Write(b []byte) (int, error) {
	w.extend()
	return w.ResponseWriter.Write(b)
}

func (w *pacedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

type pacedBody struct {
	io.ReadCloser
	control  *http.ResponseController
	patience time.Duration
	progress int // Since the deadline was last moved.
}

func (b *pacedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if b.progress += n; b.progress >= stride && err == nil {
		b.progress = 0
		_ = b.control.SetReadDeadline(time.Now().Add(b.patience))
	}
	return n, err
}
