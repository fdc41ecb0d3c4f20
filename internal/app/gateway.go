package app

import (
	"context"
	"errors"
	"fmt"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/app/ops"
	"github.com/ringback-dev/ringback/services/gateway"
)

func (p *process) startGateway(context.Context) error {
	ingest, query := p.local, p.local
	if p.Roles != Up {
		transport, err := api.TLS{CAFile: p.GRPCCAFile, CertFile: p.GRPCCertFile, KeyFile: p.GRPCKeyFile}.Client()
		if err != nil {
			return err
		}
		if ingest, err = p.dial(p.IngestAddr, transport); err != nil {
			return fmt.Errorf("--ingest-addr: %w", err)
		}
		if query, err = p.dial(p.QueryAddr, transport); err != nil {
			return fmt.Errorf("--query-addr: %w", err)
		}
		// It is of use while either answers. Taking it away for the one would cut callers off from the other.
		p.checks = append(p.checks, func(ctx context.Context) error {
			answers := make(chan error, 2)
			go func() { answers <- serving(ctx, "ingest", ingest) }()
			go func() { answers <- serving(ctx, "query", query) }()
			if first := <-answers; first != nil {
				if second := <-answers; second != nil {
					return errors.Join(first, second)
				}
			}
			return nil
		})
	}
	handler := gateway.New(gateway.Config{
		Ingest: ingest, Query: query, PublicURL: p.PublicURL, Logger: p.logger,
		Panics: ops.NewPanicCounter(p.metrics, "http"),
	})
	p.serveHTTP(gateway.NewServer(handler, p.logger), gateway.Linger(p.listeners.http), drain)
	return nil
}

func (p *process) dial(target string, transport credentials.TransportCredentials, more ...grpc.DialOption) (*grpc.ClientConn, error) {
	conn, err := api.Dial(target, transport, more...)
	if err == nil {
		p.atStop(func() { _ = conn.Close() }) // It fails only if it is closed already.
	}
	return conn, err
}

func serving(ctx context.Context, name string, conn *grpc.ClientConn) error {
	answer, err := healthpb.NewHealthClient(conn).Check(ctx, &healthpb.HealthCheckRequest{})
	if err != nil {
		return fmt.Errorf("%s does not answer: %w", name, err)
	}
	if answer.GetStatus() != healthpb.HealthCheckResponse_SERVING {
		return fmt.Errorf("%s is not ready", name)
	}
	return nil
}
