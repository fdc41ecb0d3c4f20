package dispatcher

import (
	"context"
	"encoding/json"
	"errors"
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

// A notice is the body of an operational event. It holds ids and kinds alone: a URL, an error's text and a receiver's
// answer may each hold a secret.
type notice struct {
	TenantID     string    `json:"tenant_id"`
	EndpointID   string    `json:"endpoint_id"`
	DeliveryID   string    `json:"delivery_id,omitempty"`
	EventID      string    `json:"event_id,omitempty"`
	Reason       string    `json:"reason,omitempty"`
	FailingSince time.Time `json:"failing_since,omitzero"`
	StatusCode   int32     `json:"status_code,omitempty"`
	Error        string    `json:"error,omitempty"`
}

func (d *Dispatcher) noticeDelivery(j *job, endpoint *registry.Endpoint, record *storedpb.Record) error {
	eventType := "ringback.delivery.expired"
	if record.GetState() == delivery.Shelved {
		eventType = "ringback.delivery.shelved"
	}
	return d.tell(eventType, eventType+" "+j.id().String(), endpoint, notice{
		DeliveryID: id.Delivery.Format(j.id()), EventID: id.Event.Format(j.eventID()),
		Reason:     describe.Enum(record.GetReason()),
		StatusCode: record.GetAttempt().GetStatusCode(), Error: errorKind(record.GetAttempt().GetError()),
	})
}

func (d *Dispatcher) noticeEndpoint(t turn, endpoint *registry.Endpoint, o outcome) error {
	body := notice{StatusCode: int32(o.Status), Error: errorKind(o.Err)}
	if since := endpoint.Spec.GetFailingSince(); since != nil {
		body.FailingSince = since.AsTime()
	}
	key := id.NewUID().String()
	switch t {
	case failing:
		return d.tell("ringback.endpoint.failing", key, endpoint, body)
	case recovered:
		return d.tell("ringback.endpoint.recovered", key, endpoint, body)
	case gone, abandoned:
		tenantID, endpointID := endpoint.Spec.GetTenantId(), endpoint.Spec.GetId()
		body.Reason = endpoint.Spec.GetDisabledReason()
		d.Logger.Warn("disabled an endpoint", "tenant", tenantID, "endpoint", endpointID, "reason", body.Reason)
		change := &pb.Change{Time: timestamppb.Now(), Actor: "ringback", Action: "endpoint.disabled", TenantId: tenantID, ResourceId: endpointID}
		return errors.Join(
			d.insist(func(ctx context.Context) error { return d.Broker.RecordChange(ctx, change) }),
			d.tell("ringback.endpoint.disabled", key, endpoint, body),
		)
	case steady, faltered, steadied:
	}
	return nil
}

// tell publishes to the operator's tenant, if there is one. Nothing is told of that tenant's own endpoints, so
// operational events cannot cause more of their kind.
func (d *Dispatcher) tell(eventType, key string, about *registry.Endpoint, body notice) error {
	operator := d.Registry.Tenant(id.Operator)
	if operator == nil || operator.UID == about.Tenant {
		return nil
	}
	body.TenantID, body.EndpointID = about.Spec.GetTenantId(), about.Spec.GetId()
	data, err := json.Marshal(body)
	if err != nil {
		return err
	}
	event := &pb.Event{Type: eventType, Body: data, ContentType: "application/json", Subjects: []string{body.TenantID}, IdempotencyKey: key}
	return d.insist(func(ctx context.Context) error {
		err := d.Publisher.Publish(ctx, publish.Call{Tenant: operator}, event)[0].Err
		if err == nil || apierr.Is(err, apierr.KindUnavailable) || ctx.Err() != nil {
			return err
		}
		if !apierr.Is(err, apierr.KindExists) && !errors.Is(err, broker.ErrTenantDeleted) {
			d.Logger.Warn("an operational event was refused", "type", eventType, "error", err)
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
