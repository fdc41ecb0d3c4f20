package ingest

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	testType = "ringback.test"
	testBody = `{"message":"This is a test from Ringback."}`

	defaultOverlap = 24 * time.Hour
	maxOverlap     = 365 * 24 * time.Hour
)

// PauseEndpoint implements pb.AdminServiceServer.
func (s *Service) PauseEndpoint(ctx context.Context, req *pb.PauseEndpointRequest) (*pb.Endpoint, error) {
	pause := func(e *storedpb.Endpoint) error {
		e.Endpoint.State, e.Endpoint.DisabledReason = pb.EndpointState_ENDPOINT_STATE_PAUSED, ""
		return nil
	}
	return s.endpointResponse(ctx)(s.changeEndpoint(ctx, "endpoint.paused", req.GetId(), pause))
}

// ResumeEndpoint implements pb.AdminServiceServer. It also resets the failure period after which the endpoint is
// disabled.
func (s *Service) ResumeEndpoint(ctx context.Context, req *pb.ResumeEndpointRequest) (*pb.Endpoint, error) {
	resume := func(e *storedpb.Endpoint) error {
		if spec := e.GetEndpoint(); spec.GetState() != pb.EndpointState_ENDPOINT_STATE_ACTIVE {
			spec.State, spec.DisabledReason, spec.FailingSince = pb.EndpointState_ENDPOINT_STATE_ACTIVE, "", nil
		}
		return nil
	}
	return s.endpointResponse(ctx)(s.changeEndpoint(ctx, "endpoint.resumed", req.GetId(), resume))
}

// RotateSecret implements pb.AdminServiceServer.
func (s *Service) RotateSecret(ctx context.Context, req *pb.RotateSecretRequest) (*pb.Endpoint, error) {
	overlap, given := defaultOverlap, secret.Text(profile.CanonicalSecret(req.GetSecret()))
	if req.GetOverlap() != nil {
		overlap = req.GetOverlap().AsDuration()
	}
	if overlap < 0 || overlap > maxOverlap {
		return nil, apierr.Invalid("overlap", "must be from 0 to 365 days")
	}
	rotate := func(e *storedpb.Endpoint) error {
		old := secret.Text(e.GetEndpoint().GetSecret())
		wireProfile := s.Registry.Profile(e.GetEndpoint().GetProfile())
		if !wireProfile.Signs {
			return apierr.Precondition("the %s profile does not sign, so there is no secret to rotate: "+
				"update the endpoint's credentials instead", wireProfile.Name)
		}
		next := cmp.Or(given, profile.NewSecret(req.GetEd25519() || profile.PublicKey(old) != ""))
		if next.Reveal() != profile.CanonicalSecret(old.Reveal()) {
			registry.RotateSecret(e, next, s.Broker.Now(), overlap)
		}
		return wireProfile.CheckSecret(next)
	}
	return s.endpointResponse(ctx)(s.changeEndpoint(ctx, "endpoint.secret_rotated", req.GetId(), rotate))
}

// exampleBody returns the catalogue's example for an event type that the caller may see, or else a fixed message.
func (s *Service) exampleBody(ctx context.Context, eventType string) ([]byte, error) {
	entry := s.Registry.EventType(eventType)
	if entry == nil || entry.GetExample() == nil || !auth.Caller(ctx).MaySee(entry.EventType) {
		return []byte(testBody), nil
	}
	body, err := entry.ExampleBody()
	if err != nil {
		return nil, fmt.Errorf("encode example body: %w", err)
	}
	return body, nil
}

// TestEndpoint implements pb.AdminServiceServer.
func (s *Service) TestEndpoint(ctx context.Context, req *pb.TestEndpointRequest) (*pb.TestEndpointResponse, error) {
	if _, err := s.endpoint(ctx, req.GetId()); err != nil {
		return nil, err
	}
	event := &pb.Event{Type: cmp.Or(req.GetType(), testType), EndpointIds: []string{req.GetId()}}
	var err error
	event.Body, err = s.exampleBody(ctx, event.GetType())
	if err != nil {
		return nil, err
	}
	result := s.publish(ctx, true, event)[0]
	if result.Err != nil {
		return nil, result.Err
	}
	return &pb.TestEndpointResponse{EventId: eventID(result.Event), DeliveryId: publish.DeliveryIDs(result.Event)[0]}, nil
}
