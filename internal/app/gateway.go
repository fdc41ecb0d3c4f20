package app

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/app/ops"
	"github.com/ringback-dev/ringback/internal/certs"
	"github.com/ringback-dev/ringback/services/gateway"
)

func (p *process) startGateway(context.Context) error {
	certificate, err := certs.KeyPair("http", p.HTTPCertFile, p.HTTPKeyFile, p.logger)
	if err != nil {
		return err
	}
	ingest, query := p.local, p.local
	if p.Roles != Up {
		transport, err := api.TLS{CAFile: p.GRPCCAFile, CertFile: p.GRPCCertFile, KeyFile: p.GRPCKeyFile}.Client(p.logger)
		if err != nil {
			return err
		}
		ingest, err = p.dial(p.IngestAddr, transport, api.RetryUnsent()...)
		if err != nil {
			return fmt.Errorf("--ingest-addr: %w", err)
		}
		query, err = p.dial(p.QueryAddr, transport, api.RetryUnsent()...)
		if err != nil {
			return fmt.Errorf("--query-addr: %w", err)
		}
		// The gateway is ready while either service responds. Taking it out of the load balancer because one is down
		// would also cut callers off from the other.
		p.checks = append(p.checks, func(ctx context.Context) error {
			results := make(chan error, 2)
			go func() { results <- checkServing(ctx, "ingest", ingest) }()
			go func() { results <- checkServing(ctx, "query", query) }()
			if first := <-results; first != nil {
				if second := <-results; second != nil {
					return errors.Join(first, second)
				}
			}
			return nil
		})
	}
	handler := gateway.New(gateway.Config{
		Ingest: ingest, Query: query, PublicURL: p.PublicURL, Portal: p.portal, Logger: p.logger,
		Panics: ops.NewPanicCounter(p.metrics, "http"),
	})
	listener := gateway.Linger(p.listeners.http)
	if certificate != nil {
		listener = tls.NewListener(listener, certs.ServerConfig(certificate, nil))
	}
	drainer := &gateway.Drainer{Next: handler}
	p.serveHTTP(gateway.NewServer(drainer, p.logger), listener, drainTimeout)
	p.atStop(drainer.Drain)
	return nil
}

func (p *process) dial(
	target string, transport credentials.TransportCredentials, options ...grpc.DialOption,
) (*grpc.ClientConn, error) {
	conn, err := api.Dial(target, transport, options...)
	if err == nil {
		p.atStop(func() { _ = conn.Close() }) // It fails only if it is closed already.
	}
	return conn, err
}

func checkServing(ctx context.Context, name string, conn grpc.ClientConnInterface) error {
	response, err := healthpb.NewHealthClient(conn).Check(ctx, &healthpb.HealthCheckRequest{})
	if err != nil {
		return fmt.Errorf("%s does not respond: %w", name, err)
	}
	if response.GetStatus() != healthpb.HealthCheckResponse_SERVING {
		return fmt.Errorf("%s is not ready", name)
	}
	return nil
}
