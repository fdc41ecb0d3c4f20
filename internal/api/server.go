package api

import (
	"context"
	"fmt"
	"log/slog"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/tap"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/app/ops"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// batchWeight is how many publishes a batch or an upload counts as, since its size is not known at admission.
	batchWeight = 64
	// unaryTimeout limits a unary call from the arrival of its headers, so that a client cannot occupy a slot by
	// sending slowly.
	unaryTimeout = time.Minute
)

// A Middleware runs around every gRPC handler. It sheds load, authorizes the call, recovers from panics, converts
// errors to statuses and records metrics.
type Middleware struct {
	guard      *auth.Guard
	maxPending int64
	logger     *slog.Logger

	unary       sync.Map     // The set of full names of the unary methods.
	pending     atomic.Int64 // The total weight of the publishes in progress.
	readLimiter readLimiter
	seconds     *prometheus.HistogramVec
	panics      prometheus.Counter
}

// NewMiddleware returns a Middleware that rejects new publishes while maxPending are in progress.
func NewMiddleware(guard *auth.Guard, maxPending int, logger *slog.Logger, metrics prometheus.Registerer) *Middleware {
	return &Middleware{
		guard: guard, maxPending: int64(maxPending), logger: logger,
		panics: ops.NewPanicCounter(metrics, "grpc"),
		seconds: promauto.With(metrics).NewHistogramVec(prometheus.HistogramOpts{
			Name: "ringback_grpc_seconds", Help: "How long calls took, by method and status code.",
			Buckets: prometheus.ExponentialBuckets(0.0005, 3, 10),
		}, []string{"method", "code"}),
	}
}

// A Server is a gRPC server that applies the Middleware to every service registered with it.
type Server struct {
	*grpc.Server
	middleware *Middleware
}

// Server returns a new gRPC server with no services registered.
func (m *Middleware) Server(transport credentials.TransportCredentials) Server {
	return Server{middleware: m, Server: grpc.NewServer(
		grpc.Creds(transport),
		grpc.InTapHandle(m.admit),
		grpc.StreamInterceptor(m.interceptStream),
		grpc.MaxRecvMsgSize(MaxMessage),
		grpc.MaxHeaderListSize(32<<10),
		grpc.MaxConcurrentStreams(16<<10),
		grpc.ConnectionTimeout(10*time.Second),
		grpc.StaticStreamWindowSize(requestWindow),
		grpc.StaticConnWindowSize(ConnectionWindow),
		// Reusing worker goroutines avoids growing a new stack for each call.
		grpc.NumStreamWorkers(64),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{
			MinTime: 5 * time.Second, PermitWithoutStream: true,
		}),
		// MaxConnectionAge makes clients reconnect periodically, so that they discover new replicas.
		grpc.KeepaliveParams(keepalive.ServerParameters{
			Time: time.Minute, Timeout: 20 * time.Second, MaxConnectionAge: 5 * time.Minute,
		}),
	)}
}

// Drain stops the server once its calls have finished. Streams that never end by themselves are cut off after
// streamGrace, or later if publishes are still in progress. No call runs for longer than limit.
func (s Server) Drain(streamGrace, limit time.Duration) {
	stopped := make(chan struct{})
	go func() {
		s.GracefulStop()
		close(stopped)
	}()
	deadline := time.Now().Add(limit)
	for wait := streamGrace; ; wait = time.Second {
		// Deciding before the wait gives the responses of the last publishes time to be sent.
		last := s.middleware.pending.Load() == 0 || time.Now().After(deadline)
		select {
		case <-stopped:
			return
		case <-time.After(wait):
		}
		if last {
			s.Stop()
			<-stopped
			return
		}
	}
}

func (m *Middleware) interceptStream(
	server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler,
) (err error) {
	defer m.finishCall(info.FullMethod, time.Now(), &err)
	return m.guard.Stream(server, stream, info, handle)
}

// RegisterService registers a service with the middleware applied. It wraps the unary handlers instead of using an
// interceptor, because an interceptor runs only after the request has been read.
func (s Server) RegisterService(service *grpc.ServiceDesc, implementation any) {
	guarded := *service
	guarded.Methods = slices.Clone(service.Methods)
	for i, method := range service.Methods {
		name := fullMethodName(service, method)
		s.middleware.unary.Store(name, nil)
		guarded.Methods[i].Handler = s.middleware.wrapUnary(name, method.Handler)
	}
	s.Server.RegisterService(&guarded, implementation)
}

func fullMethodName(service *grpc.ServiceDesc, method grpc.MethodDesc) string {
	return "/" + service.ServiceName + "/" + method.MethodName
}

func (m *Middleware) wrapUnary(method string, handle grpc.MethodHandler) grpc.MethodHandler {
	return func(
		service any, ctx context.Context, read func(any) error, _ grpc.UnaryServerInterceptor,
	) (_ any, err error) {
		defer m.finishCall(method, time.Now(), &err)
		return m.guard.Unary(ctx, method, handle, service, func(caller auth.Identity, request any) error {
			return m.read(ctx, method, caller, func() error { return read(request) })
		})
	}
}

// read calls receive to read a request. For a publish, it first waits for the tenant's read limiter.
func (m *Middleware) read(ctx context.Context, method string, caller auth.Identity, receive func() error) error {
	sender := id.System
	if caller.Tenant != nil {
		sender = caller.Tenant.UID
	}
	switch method {
	case pb.IngestService_Publish_FullMethodName:
		return m.readLimiter.do(ctx, sender, 1, receive)
	case pb.IngestService_PublishBatch_FullMethodName:
		return m.readLimiter.do(ctx, sender, batchReads, receive)
	}
	return receive()
}

// admit decides from a call's headers whether to accept it, so the body of a rejected call is never read. It runs on
// the connection's reader goroutine and must not block.
func (m *Middleware) admit(ctx context.Context, call *tap.Info) (context.Context, error) {
	if len(call.Header.Get("authorization")) == 0 && m.guard.NeedsCredentials(call.FullMethodName) {
		return nil, m.reject(call.FullMethodName, auth.ErrNoCredentials)
	}
	var weight int64
	switch call.FullMethodName {
	case pb.IngestService_Publish_FullMethodName:
		weight = 1
	case pb.IngestService_PublishBatch_FullMethodName, pb.IngestService_UploadPayload_FullMethodName:
		weight = batchWeight
	default:
		if _, unary := m.unary.Load(call.FullMethodName); !unary {
			return ctx, nil
		}
	}
	before := m.pending.Add(weight) - weight
	if weight > 0 && before >= m.maxPending {
		m.pending.Add(-weight)
		return nil, m.reject(call.FullMethodName, apierr.Exhausted(
			"overloaded: the limit of %d unanswered publishes (--max-unanswered) is reached; try again shortly",
			m.maxPending))
	}
	limit := unaryTimeout
	if call.FullMethodName == pb.IngestService_UploadPayload_FullMethodName {
		limit = time.Hour
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	context.AfterFunc(ctx, func() {
		cancel()
		m.pending.Add(-weight)
	})
	return ctx, nil
}

func (m *Middleware) reject(method string, err error) error {
	m.finishCall(method, time.Now(), &err)
	return err
}

// finishCall converts *err to a gRPC status error and records the call's duration. When deferred, it also recovers from
// a panic in the handler, so that only that call fails.
func (m *Middleware) finishCall(method string, start time.Time, err *error) {
	if cause := recover(); cause != nil {
		m.panics.Inc()
		*err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
	}
	code := codes.OK
	if *err != nil {
		s := Status(*err)
		code = s.Code()
		if code == codes.Internal {
			m.logger.Error("a call failed", "method", method, "error", *err)
		}
		*err = s.Err()
	}
	name := method[strings.LastIndexByte(method, '/')+1:]
	m.seconds.WithLabelValues(name, code.String()).Observe(time.Since(start).Seconds())
}
