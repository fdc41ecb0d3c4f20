// Package query implements the read-only RPCs: QueryService (deliveries, attempts, events, payloads, statistics and
// status) and CallbackService (Crossref's callback records and retrieve URLs). The CLI and the gateway call it, and
// package app runs it.
//
// The service has no state of its own. It validates requests, handles paging and limits what each tenant sees, and
// reads the data through package lookup.
package query

import (
	"context"

	"google.golang.org/grpc"

	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/broker/usage"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Config holds the dependencies of a Service.
type Config struct {
	History   *lookup.Reader
	Broker    *broker.Broker
	Log       *eventlog.Log
	Queues    *queue.Queues
	Peers     *broker.Peers
	Registry  *registry.Registry // It must have its endpoints loaded.
	Usage     *usage.Tracker
	PublicURL string
}

// Service implements QueryService and CallbackService.
type Service struct {
	pb.UnimplementedQueryServiceServer
	pb.UnimplementedCallbackServiceServer
	config Config
}

// New returns a Service.
func New(config Config) *Service { return &Service{config: config} }

// Register adds both services to a gRPC server, which must authorise calls with an auth.Guard.
func (s *Service) Register(server grpc.ServiceRegistrar) {
	pb.RegisterQueryServiceServer(server, s)
	pb.RegisterCallbackServiceServer(server, s)
}

// catchUpIf waits for the history to catch up if the request asks for a consistent read.
func (s *Service) catchUpIf(ctx context.Context, consistent bool) error {
	if !consistent {
		return nil
	}
	return s.config.History.CatchUp(ctx)
}

func tenantOf(ctx context.Context) id.UID { return auth.Tenant(ctx).UID }

// send sends a message unless ctx has ended. The auth.Guard cancels ctx when the caller's key is deleted, which
// stream.Send alone would not notice.
func send[T any](ctx context.Context, stream grpc.ServerStreamingServer[T], message *T) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return stream.Send(message)
}
