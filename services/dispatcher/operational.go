package dispatcher

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// operationalEvent is the body of an event that tells the operator about a failure. It holds only ids and error kinds,
// because a URL, an error message and a response body could each contain a secret.
type operationalEvent struct {
	TenantID     string    `json:"tenant_id"`
	EndpointID   string    `json:"endpoint_id"`
	DeliveryID   string    `json:"delivery_id,omitempty"`
	EventID      string    `json:"event_id,omitempty"`
	Reason       string    `json:"reason,omitempty"`
	FailingSince time.Time `json:"failing_since,omitzero"`
	StatusCode   int32     `json:"status_code,omitempty"`
	Error        string    `json:"error,omitempty"`
}

// publishDeliveryFailed tells the operator that a delivery has been shelved or has expired.
func (d *Dispatcher) publishDeliveryFailed(j *job, endpoint *registry.Endpoint, record *storedpb.Record) error {
	eventType := "ringback.delivery.expired"
	if record.GetState() == delivery.Shelved {
		eventType = "ringback.delivery.shelved"
	}
	key := eventType + " " + j.id().String()
	if plan := j.queued.GetPlan(); plan != 0 { // A recovered delivery can fail again.
		key += " " + strconv.FormatUint(plan, 10)
	}
	return d.publishOperational(eventType, key, endpoint, operationalEvent{
		DeliveryID: id.Delivery.Format(j.id()), EventID: id.Event.Format(j.eventID()),
		Reason:     describe.Enum(record.GetReason()),
		StatusCode: record.GetAttempt().GetStatusCode(), Error: errorKind(record.GetAttempt().GetError()),
	})
}

// publishHealthChange tells the operator that an endpoint is failing, has recovered or has been disabled.
func (d *Dispatcher) publishHealthChange(change healthChange, endpoint *registry.Endpoint, o outcome) error {
	body := operationalEvent{StatusCode: int32(o.Status), Error: errorKind(o.Err)}
	if since := endpoint.Spec.GetFailingSince(); since != nil {
		body.FailingSince = since.AsTime()
	}
	key := id.NewUID().String()
	switch change {
	case nowFailing:
		return d.publishOperational("ringback.endpoint.failing", key, endpoint, body)
	case recovered:
		return d.publishOperational("ringback.endpoint.recovered", key, endpoint, body)
	case disabledAsGone, disabledAsFailing:
		tenantID, endpointID := endpoint.Spec.GetTenantId(), endpoint.Spec.GetId()
		body.Reason = endpoint.Spec.GetDisabledReason()
		d.Logger.Warn("disabled an endpoint", "tenant", tenantID, "endpoint", endpointID, "reason", body.Reason)
		entry := &pb.Change{
			Time: timestamppb.Now(), Actor: "ringback", Action: "endpoint.disabled",
			TenantId: tenantID, ResourceId: endpointID,
		}
		return errors.Join(
			d.retryBroker(nil, func(ctx context.Context) error { return d.Broker.RecordChange(ctx, entry) }),
			d.publishOperational("ringback.endpoint.disabled", key, endpoint, body),
		)
	case noChange, firstFailure, failureCleared:
	}
	return nil
}

// publishOperational publishes an event to the operator's tenant, if that exists. It publishes nothing about that
// tenant's own endpoints, so an operational event can never cause another.
func (d *Dispatcher) publishOperational(
	eventType, idempotencyKey string, about *registry.Endpoint, body operationalEvent,
) error {
	operator := d.Registry.Tenant(id.Operator)
	if operator == nil || operator.UID == about.Tenant {
		return nil
	}
	body.TenantID, body.EndpointID = about.Spec.GetTenantId(), about.Spec.GetId()
	data, err := json.Marshal(body)
	if err != nil {
		return fmt.Errorf("encode an operational event: %w", err)
	}
	event := &pb.Event{
		Type: eventType, Body: data, ContentType: "application/json",
		Subjects: []string{body.TenantID}, IdempotencyKey: idempotencyKey,
	}
	return d.retryBroker(nil, func(ctx context.Context) error {
		err := d.Publisher.Publish(ctx, publish.Call{Tenant: operator}, event)[0].Err
		if err == nil || apierr.Is(err, apierr.KindUnavailable) || ctx.Err() != nil {
			return err
		}
		if !apierr.Is(err, apierr.KindExists) && !errors.Is(err, broker.ErrTenantDeleted) {
			d.Logger.Warn("an operational event was refused", "type", eventType,
				"tenant", body.TenantID, "endpoint", body.EndpointID, "delivery", body.DeliveryID, "error", err)
		}
		return nil
	})
}

func errorKind(err *pb.AttemptError) string {
	if err == nil {
		return ""
	}
	return describe.Enum(err.GetKind())
}
