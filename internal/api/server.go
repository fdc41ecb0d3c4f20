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
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// bulkyWeight is how many publishes a batch or an upload counts as, before its size is known.
	bulkyWeight = 64
	// callLimit bounds a call that is not a stream, from its headers on, so a client cannot hold a place by sending slowly.
	callLimit = time.Minute
)

// A Middleware is what every call passes before its handler: shedding, the guard, and the turning of errors into statuses.
type Middleware struct {
	guard         *auth.Guard
	maxUnanswered int64
	logger        *slog.Logger

	unary      sync.Map // The names of the methods that are not streams.
	unanswered atomic.Int64
	reads      reads
	seconds    *prometheus.HistogramVec
}

// NewMiddleware sheds publishes while maxUnanswered are under way.
func NewMiddleware(guard *auth.Guard, maxUnanswered int, logger *slog.Logger, metrics prometheus.Registerer) *Middleware {
	return &Middleware{guard: guard, maxUnanswered: int64(maxUnanswered), logger: logger,
		seconds: promauto.With(metrics).NewHistogramVec(prometheus.HistogramOpts{
			Name: "ringback_grpc_seconds", Help: "How long calls took, by method and status code.",
			Buckets: prometheus.ExponentialBuckets(0.0005, 3, 10),
		}, []string{"method", "code"})}
}

// A Server is a gRPC server behind the front.
type Server struct {
	*grpc.Server
	front *Middleware
}

// Server has no services yet.
func (f *Middleware) Server(transport credentials.TransportCredentials) Server {
	return Server{front: f, Server: grpc.NewServer(
		grpc.Creds(transport),
		grpc.InTapHandle(f.admit),
		grpc.StreamInterceptor(func(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) (err error) {
			defer f.answer(info.FullMethod, time.Now(), &err)
			return f.guard.Stream(server, stream, info, handle)
		}),
		grpc.MaxRecvMsgSize(MaxMessage),
		grpc.MaxHeaderListSize(32<<10),
		grpc.MaxConcurrentStreams(16<<10),
		grpc.ConnectionTimeout(10*time.Second),
		grpc.StaticStreamWindowSize(requestWindow),
		grpc.StaticConnWindowSize(ConnectionWindow),
		// Workers keep their grown stacks from one call to the next.
		grpc.NumStreamWorkers(64),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
		// A client that reconnects now and then also finds the replicas that have been added.
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute, Timeout: 20 * time.Second, MaxConnectionAge: 5 * time.Minute}),
	)}
}

// RegisterService wraps the unary handlers themselves, because an interceptor runs only when the request has been read.
func (s Server) RegisterService(service *grpc.ServiceDesc, implementation any) {
	guarded := *service
	guarded.Methods = slices.Clone(service.Methods)
	for i, method := range service.Methods {
		name := "/" + service.ServiceName + "/" + method.MethodName
		s.front.unary.Store(name, nil)
		guarded.Methods[i].Handler = func(service any, ctx context.Context, read func(any) error, _ grpc.UnaryServerInterceptor) (response any, err error) {
			defer s.front.answer(name, time.Now(), &err)
			return s.front.guard.Unary(ctx, name, method.Handler, service, func(caller auth.Identity, request any) error {
				return s.front.read(ctx, name, caller, func() error { return read(request) })
			})
		}
	}
	s.Server.RegisterService(&guarded, implementation)
}

// read has a publish wait for its turn.
func (f *Middleware) read(ctx context.Context, method string, caller auth.Identity, receive func() error) error {
	sender := id.System
	if caller.Tenant != nil {
		sender = caller.Tenant.UID
	}
	switch method {
	case pb.IngestService_Publish_FullMethodName:
		return f.reads.inTurn(ctx, sender, 1, receive)
	case pb.IngestService_PublishBatch_FullMethodName:
		return f.reads.inTurn(ctx, sender, batchReads, receive)
	}
	return receive()
}

// admit sees a call's headers alone, so what it refuses is never read. It runs in the connection's reader, and must
// not wait.
func (f *Middleware) admit(ctx context.Context, call *tap.Info) (context.Context, error) {
	if len(call.Header.Get("authorization")) == 0 && f.guard.NeedsCredentials(call.FullMethodName) {
		return nil, f.refuse(call.FullMethodName, auth.ErrNoCredentials)
	}
	var weight int64
	switch call.FullMethodName {
	case pb.IngestService_Publish_FullMethodName:
		weight = 1
	case pb.IngestService_PublishBatch_FullMethodName, pb.IngestService_UploadPayload_FullMethodName:
		weight = bulkyWeight
	default:
		if _, unary := f.unary.Load(call.FullMethodName); !unary {
			return ctx, nil
		}
	}
	if before := f.unanswered.Add(weight) - weight; weight > 0 && before >= f.maxUnanswered {
		f.unanswered.Add(-weight)
		return nil, f.refuse(call.FullMethodName, apierr.Exhausted(
			"overloaded: the limit of %d unanswered publishes (--max-unanswered) is reached; try again shortly", f.maxUnanswered))
	}
	limit := callLimit
	if call.FullMethodName == pb.IngestService_UploadPayload_FullMethodName {
		limit = time.Hour
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	context.AfterFunc(ctx, func() {
		cancel()
		f.unanswered.Add(-weight)
	})
	return ctx, nil
}

func (f *Middleware) refuse(method string, err error) error {
	f.answer(method, time.Now(), &err)
	return err
}

// answer is deferred, so that one call's panic is that call's trouble alone.
func (f *Middleware) answer(method string, began time.Time, err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
	}
	code := codes.OK
	if *err != nil {
		s := Status(*err)
		if code = s.Code(); code == codes.Internal {
			f.logger.Error("a call failed", "method", method, "error", *err)
		}
		*err = s.Err()
	}
	f.seconds.WithLabelValues(method[strings.LastIndexByte(method, '/')+1:], code.String()).Observe(time.Since(began).Seconds())
}
