package publish

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// The types of the operational events, which Ringback itself publishes.
const (
	DeliveryExpired = "ringback.delivery.expired"
	DeliveryShelved = "ringback.delivery.shelved"

	endpointPrefix    = "ringback.endpoint."
	EndpointFailing   = endpointPrefix + "failing"
	EndpointRecovered = endpointPrefix + "recovered"
	EndpointDisabled  = endpointPrefix + "disabled"
	EndpointCreated   = endpointPrefix + "created"
	EndpointUpdated   = endpointPrefix + "updated"
	EndpointDeleted   = endpointPrefix + "deleted"
)

// IsAboutEndpoint reports whether an event type is one of the operational types that describe an endpoint.
func IsAboutEndpoint(eventType string) bool { return strings.HasPrefix(eventType, endpointPrefix) }

// Operational is an event about an endpoint or one of its deliveries.
type Operational struct {
	Type string
	// Key is the idempotency key.
	Key   string
	About *registry.Endpoint
	Body  Details
	// CauseType is the type of the event whose delivery led to this one, if there is one.
	CauseType string
}

// Details is the body of an operational event. It holds only ids, field names and error kinds, because a URL, an error
// message and a response body could each contain a secret.
type Details struct {
	TenantID     string    `json:"tenant_id"`
	EndpointID   string    `json:"endpoint_id"`
	DeliveryID   string    `json:"delivery_id,omitempty"`
	EventID      string    `json:"event_id,omitempty"`
	Reason       string    `json:"reason,omitempty"`
	FailingSince time.Time `json:"failing_since,omitzero"`
	StatusCode   int32     `json:"status_code,omitempty"`
	Error        string    `json:"error,omitempty"`
	Fields       []string  `json:"fields,omitempty"`
}

// PublishOperational publishes an event to the operator's tenant, if that exists, and an event about an endpoint also
// to those other endpoints of its tenant that ask for it by name. It is safe to call again after an error.
//
// No loop can form. Nothing is published about the operator's own endpoints, and a tenant gets no event that was caused
// by the delivery of such an event.
func (p *Publisher) PublishOperational(ctx context.Context, o Operational) error {
	if err := p.registry.Sync(ctx); err != nil {
		return fmt.Errorf("synchronise the registry: %w", err)
	}
	tenant := p.registry.TenantByUID(o.About.Tenant)
	if tenant == nil || tenant.GetId() == id.Operator {
		return nil
	}
	o.Body.TenantID, o.Body.EndpointID = o.About.Spec.GetTenantId(), o.About.Spec.GetId()
	body, err := json.Marshal(o.Body)
	if err != nil {
		return fmt.Errorf("encode an operational event: %w", err)
	}
	event := func(subject string) *pb.Event {
		return &pb.Event{
			Type: o.Type, Body: body, ContentType: "application/json", Subjects: []string{subject}, IdempotencyKey: o.Key,
		}
	}

	var operatorErr, tenantErr error
	switch operator := p.registry.Tenant(id.Operator); {
	case operator == nil:
	case o.Type == EndpointCreated || o.Type == EndpointUpdated || o.Type == EndpointDeleted:
		// An endpoint that subscribed to a pattern before these types existed does not expect them.
		operatorErr = p.publishToSubscribers(ctx, operator, event(tenant.GetId()), func(e *registry.Endpoint) bool {
			return slices.Contains(e.Spec.GetEventTypes(), o.Type)
		})
	default:
		operatorErr = p.publishOnce(ctx, operator, event(tenant.GetId()))
	}
	if IsAboutEndpoint(o.Type) && !IsAboutEndpoint(o.CauseType) {
		tenantErr = p.publishToSubscribers(ctx, tenant, event(o.Body.EndpointID), func(e *registry.Endpoint) bool {
			return e.UID != o.About.UID && slices.ContainsFunc(e.Spec.GetEventTypes(), func(pattern string) bool {
				return strings.HasPrefix(pattern, endpointPrefix) && registry.CoversPattern([]string{pattern}, o.Type)
			})
		})
	}
	return errors.Join(operatorErr, tenantErr)
}

// publishToSubscribers publishes an event to the matching endpoints that have opted in. If there are none, it stores
// nothing.
func (p *Publisher) publishToSubscribers(
	ctx context.Context, tenant *registry.Tenant, event *pb.Event, optedIn func(*registry.Endpoint) bool,
) error {
	match := registry.Match{Type: event.GetType(), Subjects: event.GetSubjects(), JSON: event.GetBody()}
	for _, e := range p.registry.MatchAmong(tenant.UID, match, optedIn) {
		event.EndpointIds = append(event.EndpointIds, e.Spec.GetId())
	}
	if len(event.GetEndpointIds()) == 0 {
		return nil
	}
	return p.publishOnce(ctx, tenant, event)
}

func (p *Publisher) publishOnce(ctx context.Context, tenant *registry.Tenant, event *pb.Event) error {
	err := p.Publish(ctx, Call{Tenant: tenant}, event)[0].Err
	if apierr.Is(err, apierr.KindExists) || errors.Is(err, broker.ErrTenantDeleted) {
		return nil
	}
	return err
}
