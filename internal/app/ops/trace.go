package ops

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/ringback-dev/ringback/internal/app/version"
)

// NewTracer returns a tracer that exports spans to an OTLP/HTTP collector, or a no-op tracer if endpoint is empty. Call
// flush at shutdown to export the buffered spans.
func NewTracer(
	ctx context.Context, endpoint, service string, logger *slog.Logger,
) (tracer trace.Tracer, flush func(), err error) {
	if endpoint == "" {
		return noop.Tracer{}, func() {}, nil
	}
	collector, err := url.Parse(endpoint)
	if err != nil || collector.Host == "" || collector.Scheme != "http" && collector.Scheme != "https" {
		return nil, nil, errors.New("--otlp-endpoint must look like http://collector:4318")
	}
	if !strings.HasSuffix(collector.Path, "/v1/traces") {
		collector = collector.JoinPath("/v1/traces")
	}
	exporter, err := otlptracehttp.New(ctx, otlptracehttp.WithEndpointURL(collector.String()))
	if err != nil {
		return nil, nil, fmt.Errorf("create trace exporter: %w", err)
	}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { logger.Warn("cannot export traces", "error", err) }))
	provider := sdktrace.NewTracerProvider(sdktrace.WithBatcher(exporter), sdktrace.WithResource(resource.NewSchemaless(
		attribute.String("service.name", service), attribute.String("service.version", version.String()))))
	return provider.Tracer("ringback"), func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		if err := provider.Shutdown(ctx); err != nil {
			logger.Warn("the last spans may be lost", "error", err)
		}
	}, nil
}
