package ingest

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// TestTransform implements pb.AdminServiceServer.
func (s *Service) TestTransform(ctx context.Context, req *pb.TestTransformRequest) (*pb.TestTransformResponse, error) {
	endpoint, err := s.endpoint(ctx, req.GetId())
	if err != nil {
		return nil, err
	}
	source := cmp.Or(strings.TrimSpace(req.GetTransform()), endpoint.Spec.GetTransform())
	if source == "" {
		return nil, apierr.Invalid("transform", "is required, because the endpoint has none")
	}
	// An evaluation can take much CPU and memory, so a replica runs only a few at once.
	if err := s.transformTests.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer s.transformTests.Release(1)

	var message profile.Message
	owner := endpoint.Tenant
	if req.GetDeliveryId() != "" {
		message, owner, err = s.realMessage(ctx, endpoint, req.GetDeliveryId())
	} else {
		message, err = s.exampleMessage(ctx, endpoint, req)
	}
	if err != nil {
		return nil, err
	}
	message.Retrieve = func() (string, time.Time) {
		return registry.RetrieveURL(s.PublicURL, secret.Mask), time.Now().Add(s.Broker.Retention())
	}
	compiled, err := s.Registry.CompileTransform(source, endpoint.Spec)
	if err != nil {
		return failedTransform(err), nil
	}
	out, err := endpoint.Evaluate(compiled, message, owner)
	if err != nil {
		return failedTransform(err), nil
	}
	return &pb.TestTransformResponse{Body: out.Body, ContentType: out.ContentType, Headers: out.Headers}, nil
}

func failedTransform(err error) *pb.TestTransformResponse {
	return &pb.TestTransformResponse{Error: err.Error()}
}

// realMessage returns the message of one of the endpoint's deliveries, and the tenant of its event.
func (s *Service) realMessage(
	ctx context.Context, endpoint *registry.Endpoint, deliveryID string,
) (m profile.Message, owner id.UID, err error) {
	row, err := s.findDelivery(ctx, deliveryID)
	if err != nil {
		return m, 0, err
	}
	if row.Endpoint != endpoint.UID {
		return m, 0, apierr.Invalid("delivery_id", "is a delivery to another endpoint: give one of this endpoint's")
	}
	locations, err := s.History.EventLocations(ctx, row.Tenant, []history.Delivery{row})
	if err != nil {
		return m, 0, fmt.Errorf("locate event: %w", err)
	}
	event, owner, body, err := s.readEvent(ctx, locations[row.Event].Seq, row.Event)
	if errors.Is(err, broker.ErrNotFound) || errors.Is(err, broker.ErrUnreadable) {
		return m, 0, apierr.Precondition(
			"the delivery's payload has been erased, or is past the retention: choose another delivery")
	}
	if err != nil {
		return m, 0, err
	}
	if !endpoint.MayRead(owner) {
		return m, 0, apierr.Denied("the event is a broadcast, and the endpoint does not have `broadcasts`: " +
			"choose another delivery")
	}
	m, err = endpoint.Message(row.ID, event, owner)
	m.Body = body
	return m, owner, err
}

// exampleMessage returns the message for the event that a request describes.
func (s *Service) exampleMessage(
	ctx context.Context, endpoint *registry.Endpoint, req *pb.TestTransformRequest,
) (profile.Message, error) {
	eventType := cmp.Or(req.GetType(), testType)
	body, err := lenient.Text(req.GetBody())
	if err == nil && len(body) == 0 {
		body, err = s.exampleBody(ctx, eventType)
	}
	switch {
	case err != nil, !json.Valid(body):
		return profile.Message{}, apierr.Invalid("body", "must be JSON: correct it, or leave it out to use an example")
	case len(body) > publish.MaxBody:
		return profile.Message{}, apierr.TooLarge("body", "1 MiB")
	}
	now := time.Now()
	m, err := endpoint.Message(s.ids.New(now), &storedpb.Event{
		Type: eventType, Subjects: req.GetSubjects(), Reference: req.GetReference(),
		OccurredAt: now.Truncate(time.Millisecond).UnixNano(), Json: true, Size: int64(len(body)),
	}, endpoint.Tenant)
	m.Body = body
	return m, err
}

func (s *Service) checkTransform(spec *pb.Endpoint) (err error) {
	if spec.GetTransform() != "" {
		_, err = s.Registry.CompileTransform(spec.GetTransform(), spec)
	}
	return err
}
