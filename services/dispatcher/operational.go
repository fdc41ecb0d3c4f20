package dispatcher

import (
	"context"
	"errors"
	"strconv"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// publishDeliveryFailed tells the operator that a delivery has been shelved or has expired.
func (d *Dispatcher) publishDeliveryFailed(j *job, endpoint *registry.Endpoint, record *storedpb.Record) error {
	eventType := publish.DeliveryExpired
	if record.GetState() == delivery.Shelved {
		eventType = publish.DeliveryShelved
	}
	key := eventType + " " + j.id().String()
	if plan := j.queued.GetPlan(); plan != 0 { // A recovered delivery can fail again.
		key += " " + strconv.FormatUint(plan, 10)
	}
	return d.publishOperational(publish.Operational{Type: eventType, Key: key, About: endpoint, Body: publish.Details{
		DeliveryID: id.Delivery.Format(j.id()), EventID: id.Event.Format(j.eventID()),
		Reason:     describe.Enum(record.GetReason()),
		StatusCode: record.GetAttempt().GetStatusCode(), Error: errorKind(record.GetAttempt().GetError()),
	}})
}

// publishHealthChange announces that an endpoint is failing, has recovered or has been disabled. eventType is the type
// of the event whose attempt caused the change.
func (d *Dispatcher) publishHealthChange(
	change healthChange, endpoint *registry.Endpoint, o outcome, eventType string,
) error {
	event := publish.Operational{
		Key: id.NewUID().String(), About: endpoint, CauseType: eventType,
		Body: publish.Details{StatusCode: int32(o.Status), Error: errorKind(o.Err)},
	}
	if since := endpoint.Spec.GetFailingSince(); since != nil {
		event.Body.FailingSince = since.AsTime()
	}
	var logErr error
	switch change {
	case nowFailing:
		event.Type = publish.EndpointFailing
	case recovered:
		event.Type = publish.EndpointRecovered
	case disabledAsGone, disabledAsFailing:
		tenantID, endpointID := endpoint.Spec.GetTenantId(), endpoint.Spec.GetId()
		event.Type, event.Body.Reason = publish.EndpointDisabled, endpoint.Spec.GetDisabledReason()
		d.Logger.Warn("disabled an endpoint", "tenant", tenantID, "endpoint", endpointID, "reason", event.Body.Reason)
		entry := &pb.Change{
			Time: timestamppb.New(d.Broker.Now()), Actor: "ringback", Action: "endpoint.disabled",
			TenantId: tenantID, ResourceId: endpointID,
		}
		logErr = d.retryBroker(nil, func(ctx context.Context) error { return d.Broker.RecordChange(ctx, entry) })
	case noChange, firstFailure, failureCleared:
		return nil
	}
	return errors.Join(logErr, d.publishOperational(event))
}

func (d *Dispatcher) publishOperational(event publish.Operational) error {
	return d.retryBroker(nil, func(ctx context.Context) error {
		err := d.Publisher.PublishOperational(ctx, event)
		if err == nil || apierr.Is(err, apierr.KindUnavailable) || ctx.Err() != nil {
			return err
		}
		d.Logger.Warn("an operational event was refused", "type", event.Type, "tenant", event.About.Spec.GetTenantId(),
			"endpoint", event.About.Spec.GetId(), "delivery", event.Body.DeliveryID, "error", err)
		return nil
	})
}

func errorKind(err *pb.AttemptError) string {
	if err == nil {
		return ""
	}
	return describe.Enum(err.GetKind())
}
