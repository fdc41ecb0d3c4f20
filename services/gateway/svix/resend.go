package svix

import (
	"cmp"
	"net/http"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/delivery"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func (c *call) resend() (response, error) {
	err := c.findEndpoint()
	switch {
	case err != nil:
	case c.event.GetErasedAt() != nil:
		err = badRequest("missing_payload", "the message's payload has been expunged: send a new message")
	case isDisabled(c.endpoint): // Svix accepts the request, and sends nothing.
		err = c.requireScope(pb.Scope_SCOPE_MANAGE, "a read-only token cannot resend messages")
	default:
		_, err = c.ingest.ResendEvent(c.ctx,
			&pb.ResendEventRequest{TenantId: c.tenant.GetId(), Id: c.event.GetId(), EndpointId: c.endpoint.GetId()})
	}
	if err != nil {
		return response{}, err
	}
	return reply(http.StatusAccepted, struct{}{})
}

// recoverEndpoint also sends the messages that were cancelled while the endpoint was disabled.
func (c *call) recoverEndpoint() (response, error) {
	in, err := decode[struct {
		Since time.Time `json:"since"`
		Until time.Time `json:"until"`
	}](c)
	if err != nil {
		return response{}, err
	}
	if in.Since.IsZero() {
		return response{}, invalid("since", "is required")
	}
	if err := checkRange(in.Since, cmp.Or(in.Until, time.Now()), maxRecoverRange); err != nil {
		return response{}, err
	}
	request := &pb.RecoverDeliveriesRequest{
		TenantId: c.tenant.GetId(), EndpointIds: []string{c.endpoint.GetId()}, From: timestamppb.New(in.Since),
		States: []pb.DeliveryState{delivery.Pending, delivery.Shelved, delivery.Expired, delivery.Cancelled},
	}
	if !in.Until.IsZero() {
		request.Until = timestamppb.New(in.Until)
	}
	recovery, err := c.ingest.RecoverDeliveries(c.ctx, request)
	if err != nil {
		return response{}, err
	}
	return reply(http.StatusAccepted, struct {
		ID        string    `json:"id"`
		Status    string    `json:"status"`
		Task      string    `json:"task"`
		UpdatedAt time.Time `json:"updatedAt"`
	}{recovery.GetId(), "running", "endpoint.recover", recovery.GetCreatedAt().AsTime()})
}

// redrive has nothing to do, because Ringback has no dead-letter queue: its reconciler queues lost deliveries again.
func (c *call) redrive() (response, error) {
	const refusal = `this call needs the admin key, or a key with the scope "admin"`
	return noContent(c.requireScope(pb.Scope_SCOPE_ADMIN, refusal))
}
