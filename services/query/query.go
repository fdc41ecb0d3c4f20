// Package query serves what can be read: deliveries, attempts, events, payloads, stats, and Crossref's records.
package query

import (
	"context"

	"google.golang.org/grpc"

	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Config holds what a Service needs.
type Config struct {
	History   *lookup.Reader
	Broker    *broker.Broker
	Log       *eventlog.Log
	Queues    *queue.Queues
	Peers     *broker.Peers
	Registry  *registry.Registry // With its endpoints.
	PublicURL string
}

// A Service is QueryService and CallbackService.
type Service struct {
	pb.UnimplementedQueryServiceServer
	pb.UnimplementedCallbackServiceServer
	config Config
}

// New makes a Service.
func New(config Config) *Service { return &Service{config: config} }

// Register adds both services to a server whose calls pass an auth.Guard.
func (s *Service) Register(server grpc.ServiceRegistrar) {
	pb.RegisterQueryServiceServer(server, s)
	pb.RegisterCallbackServiceServer(server, s)
}

func tenantOf(ctx context.Context) id.UID { return auth.Tenant(ctx).UID }

// send heeds ctx, which the guard ends when the caller's key is deleted. The stream itself knows nothing of that.
func send[T any](ctx context.Context, stream grpc.ServerStreamingServer[T], message *T) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return stream.Send(message)
}
