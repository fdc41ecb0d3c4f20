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

// settling is how long after a recovery failures are not noted. An endpoint that fails every other request would
// otherwise be written to the registry as often.
const settling = 10 * time.Second

// A turn is a change of an endpoint's health.
type turn int

const (
	steady    turn = iota
	faltered       // The first failure.
	failing        // Nothing but failure for FailingAfter.
	steadied       // A success before anybody was told.
	recovered      // A success after that.
	gone           // The receiver said so.
	abandoned      // Nothing but failure for DisableAfter.
)

// turnOf is what an outcome changes for an endpoint that is stored as e.
func (d *Dispatcher) turnOf(e *storedpb.Endpoint, autoDisables bool, o outcome) turn {
	since := e.GetEndpoint().GetFailingSince()
	failed, active := o.began.Add(o.took).Sub(since.AsTime()), e.GetEndpoint().GetState() == pb.EndpointState_ENDPOINT_STATE_ACTIVE
	switch {
	case o.Err.GetKind() == pb.ErrorKind_ERROR_KIND_PAYLOAD:
		return steady // The receiver was never asked.
	case o.verdict == delivery.Accept && e.GetFailingReported():
		return recovered
	case o.verdict == delivery.Accept && since != nil:
		return steadied
	case o.verdict == delivery.Accept || !active:
		return steady
	case o.verdict == delivery.Gone:
		return gone
	case since == nil && o.began.Sub(time.Unix(0, e.GetRecoveredAt())) >= min(settling, d.FailingAfter):
		return faltered
	case since == nil:
		return steady
	case !e.GetFailingReported() && failed >= d.FailingAfter && (d.DisableAfter == 0 || d.FailingAfter <= d.DisableAfter):
		return failing
	case autoDisables && d.DisableAfter > 0 && failed >= d.DisableAfter:
		return abandoned
	}
	return steady
}

func (d *Dispatcher) apply(t turn, e *storedpb.Endpoint, o outcome) {
	spec := e.GetEndpoint()
	switch t {
	case faltered:
		spec.FailingSince = timestamppb.New(o.began)
	case failing:
		e.FailingReported = true
	case steadied, recovered:
		spec.FailingSince, e.FailingReported, e.RecoveredAt = nil, false, time.Now().UnixNano()
	case gone:
		spec.State = pb.EndpointState_ENDPOINT_STATE_DISABLED
		spec.DisabledReason = fmt.Sprintf("the receiver answered %d, which says that it is gone for good", o.Status)
	case abandoned:
		spec.State = pb.EndpointState_ENDPOINT_STATE_DISABLED
		spec.DisabledReason = "every attempt has failed since " + spec.GetFailingSince().AsTime().Format(time.RFC3339)
	case steady:
	}
}

// watchHealth stores the turn that an outcome brings, if any. Of the dispatchers that see one together, one stores it
// and tells the operator. A turn that is missed comes again with the next attempt.
func (d *Dispatcher) watchHealth(used *registry.Endpoint, o outcome) {
	endpoint := d.Registry.EndpointByUID(used.UID)
	if endpoint == nil {
		return
	}
	t := d.turnOf(endpoint.Stored(), endpoint.Profile.AutoDisables, o)
	if t == steady {
		return
	}
	type writing struct {
		endpoint *registry.Endpoint
		turn     turn
	}
	if _, busy := d.judging.LoadOrStore(writing{endpoint, t}, nil); busy {
		return
	}
	defer d.judging.Delete(writing{endpoint, t})

	ctx, cancel := context.WithTimeout(d.working, 10*time.Second)
	defer cancel()
	updated, err := d.Registry.UpdateEndpoint(ctx, used.Tenant, used.Spec.GetId(), func(e *storedpb.Endpoint) error {
		// What the old URL answered says nothing about a new one.
		if t = d.turnOf(e, endpoint.Profile.AutoDisables, o); t == steady || e.GetUid() != uint64(used.UID) || e.GetEndpoint().GetUrl() != used.Spec.GetUrl() {
			return registry.ErrUnchanged
		}
		d.apply(t, e, o)
		return nil
	})
	if err == nil {
		err = d.noticeEndpoint(t, updated, o)
	}
	if err != nil && !errors.Is(err, registry.ErrUnchanged) && !apierr.Is(err, apierr.KindNotFound) {
		d.Logger.Warn("cannot note an endpoint's health", "tenant", used.Spec.GetTenantId(), "endpoint", used.Spec.GetId(), "error", err)
	}
}
