package dispatcher

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// flapGuard is how long failures are ignored after a recovery. Without it, an endpoint that fails every second
	// request would cause a write to the registry for each request.
	flapGuard           = 10 * time.Second
	healthUpdateTimeout = 10 * time.Second
)

// healthChange is a change in an endpoint's health.
type healthChange int

const (
	noChange healthChange = iota
	// firstFailure starts the endpoint's failing_since.
	firstFailure
	// nowFailing means that every attempt has failed for FailingAfter. The operator is notified.
	nowFailing
	// failureCleared is a success before the operator was notified.
	failureCleared
	// recovered is a success after the operator was notified.
	recovered
	// disabledAsGone means that the receiver responded with a status such as 410 Gone.
	disabledAsGone
	// disabledAsFailing means that every attempt has failed for DisableAfter.
	disabledAsFailing
)

// healthChangeOf returns how an outcome changes the health of the stored endpoint e. It does no I/O.
func (c Config) healthChangeOf(e *storedpb.Endpoint, autoDisables bool, o outcome) healthChange {
	since := e.GetEndpoint().GetFailingSince()
	failingFor := o.ended().Sub(since.AsTime())
	active := e.GetEndpoint().GetState() == pb.EndpointState_ENDPOINT_STATE_ACTIVE
	disabledFirst := c.DisableAfter > 0 && c.DisableAfter < c.FailingAfter
	switch {
	case o.Err.GetKind() == pb.ErrorKind_ERROR_KIND_PAYLOAD:
		return noChange // No request reached the receiver.
	case o.verdict == delivery.Accept && e.GetFailingReported():
		return recovered
	case o.verdict == delivery.Accept && since != nil:
		return failureCleared
	case o.verdict == delivery.Accept || !active:
		return noChange
	case o.verdict == delivery.Gone:
		return disabledAsGone
	case since == nil && o.started.Sub(time.Unix(0, e.GetRecoveredAt())) >= min(flapGuard, c.FailingAfter):
		return firstFailure
	case since == nil:
		return noChange
	case !e.GetFailingReported() && failingFor >= c.FailingAfter && !disabledFirst:
		return nowFailing
	case autoDisables && c.DisableAfter > 0 && failingFor >= c.DisableAfter:
		return disabledAsFailing
	}
	return noChange
}

func (change healthChange) apply(e *storedpb.Endpoint, o outcome) {
	spec := e.GetEndpoint()
	switch change {
	case firstFailure:
		spec.FailingSince = timestamppb.New(o.started)
	case nowFailing:
		e.FailingReported = true
	case failureCleared, recovered:
		spec.FailingSince, e.FailingReported, e.RecoveredAt = nil, false, o.ended().UnixNano()
	case disabledAsGone:
		spec.State = pb.EndpointState_ENDPOINT_STATE_DISABLED
		spec.DisabledReason = fmt.Sprintf("the receiver responded with %d, which means that it is permanently gone", o.Status)
	case disabledAsFailing:
		spec.State = pb.EndpointState_ENDPOINT_STATE_DISABLED
		spec.DisabledReason = "every attempt has failed since " + spec.GetFailingSince().AsTime().Format(time.RFC3339)
	case noChange:
	}
}

// healthUpdate identifies a write to the registry, so that concurrent attempts do not all make the same one.
type healthUpdate struct {
	endpoint *registry.Endpoint
	change   healthChange
}

// updateHealth stores the change in health that an outcome causes, if any. used is the endpoint as it was when the
// request, for an event of eventType, was sent. If several dispatchers see the same change, only the one whose write
// succeeds publishes it. A change that fails to be stored is detected again at the next attempt.
func (d *Dispatcher) updateHealth(used *registry.Endpoint, o outcome, eventType string) {
	endpoint := d.Registry.EndpointByUID(used.UID)
	if endpoint == nil {
		return
	}
	change := d.healthChangeOf(endpoint.Stored(), endpoint.Profile.AutoDisables, o)
	if change == noChange {
		return
	}
	update := healthUpdate{endpoint, change}
	_, inProgress := d.healthUpdates.LoadOrStore(update, nil)
	if inProgress {
		return
	}
	defer d.healthUpdates.Delete(update)

	ctx, cancel := context.WithTimeout(d.workCtx, healthUpdateTimeout)
	defer cancel()
	updated, err := d.Registry.UpdateEndpoint(ctx, used.Tenant, used.Spec.GetId(), func(e *storedpb.Endpoint) error {
		change = d.healthChangeOf(e, endpoint.Profile.AutoDisables, o)
		// A response from the old URL says nothing about a new one.
		if change == noChange || e.GetUid() != uint64(used.UID) || e.GetEndpoint().GetUrl() != used.Spec.GetUrl() {
			return registry.ErrUnchanged
		}
		change.apply(e, o)
		return nil
	})
	if err == nil {
		err = d.publishHealthChange(change, updated, o, eventType)
	}
	if err != nil && !errors.Is(err, registry.ErrUnchanged) && !apierr.Is(err, apierr.KindNotFound) {
		d.Logger.Warn("cannot update an endpoint's health",
			"tenant", used.Spec.GetTenantId(), "endpoint", used.Spec.GetId(), "error", err)
	}
}
