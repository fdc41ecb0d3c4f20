package ingest

import (
	"context"
	"slices"

	"go.opentelemetry.io/otel/attribute"
	otelcodes "go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	maxBatch      = 1000
	maxBatchBytes = 16 << 20
	// storageOverhead is roughly the number of bytes that encryption and the broker add to a stored event.
	storageOverhead = 160

	traceHeader = "traceparent"
)

// Publish implements pb.IngestServiceServer.
func (s *Service) Publish(ctx context.Context, req *pb.PublishRequest) (*pb.PublishResponse, error) {
	event := req.GetEvent()
	if req.GetPrivateIdempotencyKey() && event.GetIdempotencyKey() != "" {
		event.IdempotencyKey = auth.PrivateName(ctx, []byte(event.GetIdempotencyKey()))
	}
	result := s.publishCall(ctx, publish.Call{IgnoreChangedBody: req.GetIgnoreChangedBody()}, event)[0]
	if result.Err != nil {
		return nil, result.Err
	}
	return &pb.PublishResponse{
		Id: eventID(result.Event), DeliveryIds: publish.DeliveryIDs(result.Event), Duplicate: result.Duplicate,
	}, nil
}

// PublishBatch implements pb.IngestServiceServer.
func (s *Service) PublishBatch(ctx context.Context, req *pb.PublishBatchRequest) (*pb.PublishBatchResponse, error) {
	switch events := req.GetEvents(); {
	case len(events) == 0:
		return nil, apierr.Invalid("events", "must hold at least one event")
	case len(events) > maxBatch:
		return nil, apierr.TooLarge("events", "1000 events: split the batch")
	case bodyBytes(events) > maxBatchBytes:
		return nil, apierr.TooLarge("events", "16 MiB: split the batch")
	}
	response := &pb.PublishBatchResponse{Results: make([]*pb.PublishResult, len(req.GetEvents()))}
	for i, result := range s.publish(ctx, false, req.GetEvents()...) {
		if result.Err == nil {
			response.Results[i] = &pb.PublishResult{
				Id: eventID(result.Event), DeliveryIds: publish.DeliveryIDs(result.Event), Duplicate: result.Duplicate,
			}
			continue
		}
		status := api.Status(result.Err)
		if status.Code() == codes.Internal {
			s.Logger.Error("an event of a batch failed", "tenant", auth.Tenant(ctx).GetId(), "error", result.Err)
		}
		response.Results[i] = &pb.PublishResult{
			Error: &pb.PublishError{Code: int32(status.Code()), Message: status.Message()},
		}
	}
	return response, nil
}

// publish is publishCall with the default options.
func (s *Service) publish(ctx context.Context, test bool, events ...*pb.Event) []publish.Result {
	return s.publishCall(ctx, publish.Call{Test: test}, events...)
}

// publishCall completes call, and applies admission control, tracing and metrics around the Publisher. Every RPC that
// creates events uses it.
func (s *Service) publishCall(ctx context.Context, call publish.Call, events ...*pb.Event) (results []publish.Result) {
	tenant, size := auth.Tenant(ctx), bodyBytes(events)
	span, traceparent := s.trace(ctx)
	defer func() { s.observe(span, tenant.GetId(), results) }()

	defer s.admission.releaseMemory(size)
	if err := s.admission.reserveMemory(size); err != nil {
		return slices.Repeat([]publish.Result{{Err: err}}, len(events))
	}
	if !s.Broker.Upgraded() && slices.ContainsFunc(events, (*pb.Event).GetUniqueReference) {
		return slices.Repeat([]publish.Result{{Err: requireUpgrade("unique_reference", false)}}, len(events))
	}
	admit := func(event *storedpb.Event) error {
		if len(event.GetHeaders()) > 0 && !s.Broker.Upgraded() {
			return errNotUpgraded("headers")
		}
		if err := s.admission.chargeQuota(tenant); err != nil {
			return err
		}
		return s.admission.storage.reserve(tenant, proto.Size(event)+storageOverhead)
	}
	call.Tenant, call.Traceparent, call.Admit = tenant, traceparent, admit
	call.FindReference = s.referenceFinder(ctx, tenant.UID)
	return s.Publisher.Publish(ctx, call, events...)
}

// trace starts the span of a publish call, as part of the caller's trace if there is one. traceparent is empty unless
// the span is being recorded.
func (s *Service) trace(ctx context.Context) (span trace.Span, traceparent string) {
	if given := metadata.ValueFromIncomingContext(ctx, traceHeader); len(given) > 0 {
		ctx = propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{traceHeader: given[0]})
	}
	ctx, span = s.Tracer.Start(ctx, "Publish", trace.WithSpanKind(trace.SpanKindServer))
	if !span.IsRecording() {
		return span, ""
	}
	carrier := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, carrier)
	return span, carrier[traceHeader]
}

func (s *Service) observe(span trace.Span, tenantID string, results []publish.Result) {
	for _, result := range results {
		s.admission.count(result.Duplicate, result.Err)
	}
	if !span.IsRecording() {
		return
	}
	span.SetAttributes(attribute.String("ringback.tenant_id", tenantID), attribute.Int("ringback.events", len(results)))
	if len(results) == 1 && results[0].Err != nil {
		span.SetStatus(otelcodes.Error, api.Status(results[0].Err).Code().String())
	} else if len(results) == 1 {
		span.SetAttributes(attribute.String("ringback.event_id", eventID(results[0].Event)))
	}
	span.End()
}

func bodyBytes(events []*pb.Event) (n int) {
	for _, event := range events {
		n += len(event.GetBody())
	}
	return n
}

func eventID(event *storedpb.Event) string { return id.Event.Format(id.FromBytes(event.GetId())) }
