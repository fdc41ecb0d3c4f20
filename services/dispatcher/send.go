package dispatcher

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

// attempt sends one request and returns its outcome. The outcome is nil if a last check showed that the request must
// not be sent.
func (d *Dispatcher) attempt(
	j *job, endpoint *registry.Endpoint, target *egress.Target, slot *limiter.Slot, c content,
) (*outcome, error) {
	if d.Registry.ErasedAt(j.event) != 0 {
		return nil, broker.ErrNotFound
	}
	latest, err := d.claimWindow(j)
	if err != nil {
		return nil, fmt.Errorf("claim the coalescing window: %w", err)
	}
	if latest != nil {
		return nil, d.finish(j, endpoint, coalesced(latest))
	}
	claimed, err := d.claimManualRetry(j)
	if !claimed || err != nil {
		return nil, err
	}
	if j.message.AckDeadlinePassed() {
		return nil, errRedeliver // The reads above took so long that another dispatcher may be sending this delivery.
	}

	started := time.Now()
	span := d.startSpan(j, endpoint)
	response := d.send(j, endpoint, target, c, started)
	result := outcome{response, verdictOf(endpoint, response), started, time.Since(started)}
	slot.Done(d.workCtx, feedbackOf(result.verdict, response))
	d.observeAttempt(span, j, endpoint, result)
	return &result, nil
}

// send builds the request in the format of the endpoint's profile, and sends it.
func (d *Dispatcher) send(
	j *job, endpoint *registry.Endpoint, target *egress.Target, c content, now time.Time,
) egress.Response {
	request, err := endpoint.Profile.Build(profile.Message{
		DeliveryID: id.Delivery.Format(j.id()), EndpointID: endpoint.Spec.GetId(),
		Event: j.event, Body: c.payload, Envelope: c.envelope, RawBody: endpoint.Spec.GetRawBody(),
		Secrets: endpoint.Secrets(now), Signature: endpoint.Spec.GetSignature(), Now: now,
		Retrieve: func() (string, time.Time) {
			grant := d.retrieveGrant(j, endpoint, now)
			return registry.RetrieveURL(d.PublicURL, d.Registry.RetrieveToken(grant)), grant.ExpiresAt()
		},
	})
	if j.owner == id.System && !endpoint.Spec.GetBroadcasts() && !endpoint.Profile.ReceivesBroadcasts {
		err = errors.New("the event is a broadcast, and the endpoint no longer has the right to its payload")
	}
	if err != nil {
		return egress.Response{Err: &pb.AttemptError{Kind: pb.ErrorKind_ERROR_KIND_PAYLOAD, Message: err.Error()}}
	}
	d.metrics.inFlight.Inc()
	defer d.metrics.inFlight.Dec()
	return d.Client.Send(d.workCtx, target, request, endpoint.Policy.Timeout)
}

// retrieveGrant returns what the request's retrieve URL stands for. All attempts of a delivery get the same URL, except
// that a manual retry gets a new one if more than half of the original's lifetime has passed.
func (d *Dispatcher) retrieveGrant(j *job, endpoint *registry.Endpoint, now time.Time) registry.Grant {
	original := d.Registry.Grant(endpoint, j.id(), j.eventID(), j.queued.GetEventSeq(), j.queued.GetDeliverAt())
	if !j.manual() {
		return original
	}
	renewed := d.Registry.Grant(endpoint, j.id(), j.eventID(), j.queued.GetEventSeq(), now.UnixNano())
	if original.ExpiresAt().Sub(now) < renewed.ExpiresAt().Sub(now)/2 {
		return renewed
	}
	return original
}

// endpointVersion is the key of the cache of targets. It changes when a user updates the endpoint, but not when its
// health changes, so a failing endpoint keeps its cached OAuth2 token.
type endpointVersion struct {
	uid       id.UID
	updatedAt int64
}

func (d *Dispatcher) target(endpoint *registry.Endpoint) *egress.Target {
	key := endpointVersion{endpoint.UID, endpoint.Spec.GetUpdatedAt().AsTime().UnixNano()}
	if target, found := d.targets.Get(key); found {
		return target
	}
	target := d.Client.Target(endpoint.Spec, endpoint.Profile.NeedsHTTPS)
	existing, found, _ := d.targets.PeekOrAdd(key, target)
	if found {
		return existing
	}
	return target
}

// verdictOf returns what a response means for the delivery. A request that could not be built is never retried.
func verdictOf(endpoint *registry.Endpoint, response egress.Response) delivery.Verdict {
	if response.Err.GetKind() == pb.ErrorKind_ERROR_KIND_PAYLOAD {
		return delivery.Shelve
	}
	return endpoint.Profile.Verdict(response.Status)
}

// feedbackOf returns what a response shows about the load on the receiver.
func feedbackOf(verdict delivery.Verdict, response egress.Response) limiter.Feedback {
	switch kind := response.Err.GetKind(); {
	case verdict == delivery.Accept:
		return limiter.Success
	case kind == pb.ErrorKind_ERROR_KIND_TIMEOUT, kind == pb.ErrorKind_ERROR_KIND_REFUSED,
		kind == pb.ErrorKind_ERROR_KIND_PROXY: // Behind a proxy, a refused connection appears as a proxy error.
		return limiter.Overload
	}
	switch response.Status {
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return limiter.Overload
	}
	return limiter.Neutral
}
