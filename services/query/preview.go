package query

import (
	"bytes"
	"context"
	"strings"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// PreviewRequest implements pb.QueryServiceServer. It builds the request as the dispatcher does. For an endpoint that
// takes batches, that is a batch of one delivery.
func (s *Service) PreviewRequest(ctx context.Context, req *pb.PreviewRequestRequest) (*pb.RequestPreview, error) {
	row, err := s.config.History.Row(ctx, tenantOf(ctx), req.GetId())
	if err != nil {
		return nil, err
	}
	v, err := s.view(ctx, id.Event.Format(row.Event))
	if err != nil {
		return nil, err
	}
	endpoint := s.config.Registry.EndpointByUID(row.Endpoint)
	switch {
	case endpoint == nil:
		return nil, apierr.Precondition(
			"the delivery's endpoint has been deleted: read the event and its payload instead")
	case endpoint.Unreadable:
		return nil, apierr.Precondition(
			"the endpoint's settings cannot be read by this release: finish the upgrade first")
	case endpoint.Spec.GetPolling():
		return nil, apierr.Precondition("the endpoint polls, so no request is sent: read the event and its payload instead")
	case s.config.Registry.ErasedAt(v.Event.Event) != 0:
		return nil, errPayloadGone
	}

	message, err := endpoint.Message(row.ID, v.Event.Event, v.Owner)
	if err != nil {
		return nil, apierr.Denied(
			"the event is a broadcast, and the endpoint no longer has `broadcasts`: ask the operator to set it")
	}
	grant := s.config.Registry.Grant(endpoint, row.ID, row.Event, v.Seq, row.DeliverAt)
	token := s.config.Registry.RetrieveToken(grant)
	if endpoint.HasTransform() {
		token = secret.Mask // The transform could encode the token, which maskToken would then not find.
	}
	message.Retrieve = func() (string, time.Time) {
		return registry.RetrieveURL(s.config.PublicURL, token), grant.ExpiresAt()
	}
	if endpoint.Profile.NeedsBody(message.Event, message.RawBody) {
		message.Body, err = s.readPayload(ctx, v.Event, v.GetSize()) // No profile asks for a large upload.
		if err != nil {
			return nil, err
		}
	}
	if endpoint.Policy.Batch.Enabled() {
		message.Headers = egress.MaskHeaders(message.Headers) // In a batch, they are a part of the body.
		message = message.WithBatch([]profile.Element{profile.NewElement(message)})
	}
	message, err = endpoint.Transform(message, v.Owner)
	if err != nil {
		return nil, apierr.Precondition("no request can be sent: %v", err)
	}
	request, err := endpoint.Request(message, time.Now())
	if err != nil {
		return nil, apierr.Precondition("no request can be sent: %v", err)
	}
	preview, err := egress.Preview(endpoint.Spec, request)
	if err != nil {
		return nil, apierr.Precondition("no request can be sent: the URL %v", err)
	}
	maskToken(preview, token)
	return preview, nil
}

// maskToken hides the token of a retrieve URL. It is a credential, which would outlive the caller's key.
func maskToken(preview *pb.RequestPreview, token string) {
	preview.Body = bytes.ReplaceAll(preview.GetBody(), []byte(token), []byte(secret.Mask))
	for name, value := range preview.GetHeaders() {
		preview.Headers[name] = strings.ReplaceAll(value, token, secret.Mask)
	}
}
