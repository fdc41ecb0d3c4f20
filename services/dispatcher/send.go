package dispatcher

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/limit"
	"github.com/ringback-dev/ringback/internal/problem"
	"github.com/ringback-dev/ringback/internal/profile"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// attempt makes one request, and stores what follows from it.
func (d *Dispatcher) attempt(j *job, endpoint *registry.Endpoint, slot *limit.Slot) error {
	body, err := d.payload(j, endpoint)
	if err != nil {
		return err
	}
	if replaced, err := d.claim(j, endpoint); replaced || err != nil {
		return err
	}
	if j.work.Lapsed() {
		return errHandBack // Reading from the broker took so long that another may be sending this.
	}

	began := time.Now()
	span := d.trace(j, endpoint)
	answer := d.send(j, endpoint, body, began)
	result := outcome{answer, judge(endpoint, answer), began, time.Since(began)}
	slot.Answered(d.working, signal(result.verdict, answer))
	d.observe(span, j, endpoint, result)

	return d.conclude(j, endpoint, result)
}

func (d *Dispatcher) send(j *job, endpoint *registry.Endpoint, body []byte, now time.Time) egress.Answer {
	request, err := endpoint.Profile.Build(profile.Message{
		DeliveryID: id.Delivery.Format(j.id()), EndpointID: endpoint.Spec.GetId(),
		Event: j.event, Body: body, RawBody: endpoint.Spec.GetRawBody(), Secrets: endpoint.Secrets(now), Now: now,
		Retrieve: func() (string, time.Time) {
			grant := d.Registry.Grant(endpoint, j.id(), j.eventID(), j.GetEventSeq(), j.start(now))
			return registry.RetrieveURL(d.PublicURL, d.Registry.RetrieveToken(grant)), grant.ExpiresAt()
		},
	})
	if j.owner == id.System && !endpoint.Spec.GetBroadcasts() && !endpoint.Profile.HearsBroadcasts {
		err = errors.New("the event is a broadcast, and the endpoint no longer has the right to its payload")
	}
	if err != nil {
		return egress.Answer{Err: &pb.AttemptError{Kind: pb.ErrorKind_ERROR_KIND_PAYLOAD, Message: err.Error()}}
	}
	d.metrics.inFlight.Inc()
	defer d.metrics.inFlight.Dec()
	return d.Client.Send(d.working, d.target(endpoint), request, endpoint.Policy.Timeout)
}

// start is the time from which the job's retrieve URL lasts, in Unix nanoseconds, or 0 for the delivery's own. A manual
// retry may come after that has run out.
func (j *job) start(now time.Time) int64 {
	if j.manual() {
		return now.UnixNano()
	}
	return j.GetDeliverAt()
}

// load reads the job's event, unless that came with it.
func (d *Dispatcher) load(j *job) error {
	if j.event != nil {
		return nil
	}
	return d.insist(func(ctx context.Context) error {
		entry, err := d.Log.Entry(ctx, j.GetEventSeq())
		if err != nil {
			return err
		}
		if !bytes.Equal(entry.Value.GetEvent().GetId(), j.GetEvent()) {
			return broker.ErrNotFound // The stream was restored, and another event has taken the sequence.
		}
		j.event, j.owner = entry.Value.GetEvent(), entry.Tenant
		return nil
	})
}

// payload loads the event, and gives its bytes if the request is to hold them.
func (d *Dispatcher) payload(j *job, endpoint *registry.Endpoint) (body []byte, err error) {
	if err := d.load(j); err != nil {
		return nil, err
	}
	if j.event.GetUploaded() {
		if upload, _ := id.Payload.Parse(j.event.GetObject()); d.Registry.Marked(upload) {
			return nil, broker.ErrNotFound // It was erased with another event.
		}
	}
	if !endpoint.Profile.NeedsBody(j.event, endpoint.Spec.GetRawBody()) {
		return nil, nil
	}
	if j.event.GetObject() == "" {
		return j.event.GetBody(), nil
	}
	err = d.insist(func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
		defer cancel()
		payload, err := d.Log.Payload(ctx, j.owner, j.event)
		if err != nil {
			return err
		}
		defer payload.Close()
		body = make([]byte, j.event.GetSize())
		if _, err := io.ReadFull(payload, body); err != nil {
			return problem.Unavailable("the payload could not be read: %v", err)
		}
		return nil
	})
	return body, err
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

func judge(endpoint *registry.Endpoint, answer egress.Answer) delivery.Verdict {
	if answer.Err.GetKind() == pb.ErrorKind_ERROR_KIND_PAYLOAD {
		return delivery.Shelve
	}
	return endpoint.Profile.Judge(answer.Status)
}

// signal is what an answer says of the load that the receiver can take.
func signal(verdict delivery.Verdict, answer egress.Answer) limit.Signal {
	switch kind := answer.Err.GetKind(); {
	case verdict == delivery.Accept:
		return limit.Success
	case kind == pb.ErrorKind_ERROR_KIND_TIMEOUT, kind == pb.ErrorKind_ERROR_KIND_REFUSED,
		kind == pb.ErrorKind_ERROR_KIND_PROXY: // Which is how a refusal looks through one.
		return limit.Struggle
	}
	switch answer.Status {
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return limit.Struggle
	}
	return limit.Nothing
}
