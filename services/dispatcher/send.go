package dispatcher

import (
	"errors"
	"net/http"
	"time"

	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

// attempt makes one request, and stores what follows from it.
func (d *Dispatcher) attempt(j *job, endpoint *registry.Endpoint, target *egress.Target, slot *limiter.Slot) error {
	body, err := d.payload(j, endpoint)
	if err != nil {
		return err
	}
	if replaced, err := d.claim(j, endpoint); replaced || err != nil {
		return err
	}
	if j.work.AckDeadlinePassed() {
		return errHandBack // Reading from the broker took so long that another may be sending this.
	}

	began := time.Now()
	span := d.trace(j, endpoint)
	answer := d.send(j, endpoint, target, body, began)
	result := outcome{answer, judge(endpoint, answer), began, time.Since(began)}
	slot.Answered(d.working, signal(result.verdict, answer))
	d.observe(span, j, endpoint, result)

	return d.conclude(j, endpoint, result)
}

func (d *Dispatcher) send(j *job, endpoint *registry.Endpoint, target *egress.Target, body []byte, now time.Time) egress.Response {
	request, err := endpoint.Profile.Build(profile.Message{
		DeliveryID: id.Delivery.Format(j.id()), EndpointID: endpoint.Spec.GetId(),
		Event: j.event, Body: body, RawBody: endpoint.Spec.GetRawBody(), Secrets: endpoint.Secrets(now), Now: now,
		Retrieve: func() (string, time.Time) {
			grant := d.grant(j, endpoint, now)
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
	return d.Client.Send(d.working, target, request, endpoint.Policy.Timeout)
}

// grant is the same on every attempt, but for a manual one that comes when more than half of its time has run out.
func (d *Dispatcher) grant(j *job, endpoint *registry.Endpoint, now time.Time) registry.Grant {
	own := d.Registry.Grant(endpoint, j.id(), j.eventID(), j.GetEventSeq(), j.GetDeliverAt())
	if !j.manual() {
		return own
	}
	if fresh := d.Registry.Grant(endpoint, j.id(), j.eventID(), j.GetEventSeq(), now.UnixNano()); own.ExpiresAt().Sub(now) < fresh.ExpiresAt().Sub(now)/2 {
		return fresh
	}
	return own
}

// A version is an endpoint between two updates. A change of its health is none, and keeps its OAuth2 token.
type version struct {
	uid     id.UID
	updated int64
}

func (d *Dispatcher) target(endpoint *registry.Endpoint) *egress.Target {
	key := version{endpoint.UID, endpoint.Spec.GetUpdatedAt().AsTime().UnixNano()}
	if target, found := d.targets.Get(key); found {
		return target
	}
	target := d.Client.Target(endpoint.Spec, endpoint.Profile.NeedsHTTPS)
	if other, found, _ := d.targets.PeekOrAdd(key, target); found {
		return other
	}
	return target
}

func judge(endpoint *registry.Endpoint, answer egress.Response) delivery.Verdict {
	if answer.Err.GetKind() == pb.ErrorKind_ERROR_KIND_PAYLOAD {
		return delivery.Shelve
	}
	return endpoint.Profile.Judge(answer.Status)
}

// signal is what an answer says of the load that the receiver can take.
func signal(verdict delivery.Verdict, answer egress.Response) limiter.Signal {
	switch kind := answer.Err.GetKind(); {
	case verdict == delivery.Accept:
		return limiter.Success
	case kind == pb.ErrorKind_ERROR_KIND_TIMEOUT, kind == pb.ErrorKind_ERROR_KIND_REFUSED,
		kind == pb.ErrorKind_ERROR_KIND_PROXY: // Which is how a refusal looks through one.
		return limiter.Struggle
	}
	switch answer.Status {
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return limiter.Struggle
	}
	return limiter.Nothing
}
