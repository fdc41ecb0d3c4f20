package dispatcher

import (
	"fmt"
	"net/http"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

// An unsendableError says why no request can be built for a delivery. It is recorded as a failed attempt.
type unsendableError struct{ error }

// loadMessage returns what the job's request is built from, and a function to call once the request has been sent. It
// returns errNoRoom if the memory is full, and an unsendableError if, for example, the endpoint's transform fails.
func (d *Dispatcher) loadMessage(
	j *job, endpoint *registry.Endpoint, timeout time.Duration,
) (m profile.Message, release func(), err error) {
	c, release, err := d.loadContent(j, endpoint, timeout)
	if err != nil {
		return m, release, err
	}
	if d.Registry.ErasedAt(j.event) != 0 {
		return m, release, broker.ErrNotFound
	}
	m, err = endpoint.Message(j.id(), j.event, j.owner)
	if err != nil {
		return m, release, unsendableError{err}
	}
	m.Body, m.Envelope = c.payload, c.envelope
	m.Retrieve = func() (string, time.Time) {
		grant := d.retrieveGrant(j, endpoint, d.Broker.Now())
		return registry.RetrieveURL(d.PublicURL, d.Registry.RetrieveToken(grant)), grant.ExpiresAt()
	}
	if !endpoint.HasTransform() {
		return m, release, nil
	}
	defer release() // The result of the transform takes the place of the payload.
	m, err = endpoint.Transform(m, j.owner)
	if err != nil {
		return profile.Message{}, release, unsendableError{err}
	}
	if len(m.Body) <= smallBody {
		return m, release, nil
	}
	release()
	releaseCopy, err := d.reserveCopy(j, int64(len(m.Body)))
	if err != nil {
		return profile.Message{}, releaseCopy, err
	}
	return m, releaseCopy, nil
}

// claim makes the last checks before a delivery is sent. If it returns false, the job ends with the error.
func (d *Dispatcher) claim(j *job, endpoint *registry.Endpoint) (bool, error) {
	if j.event != nil && d.Registry.ErasedAt(j.event) != 0 {
		return false, broker.ErrNotFound
	}
	latest, err := d.claimWindow(j)
	if err != nil {
		return false, fmt.Errorf("claim the coalescing window: %w", err)
	}
	if latest != nil {
		return false, d.finish(j, endpoint, coalesced(latest))
	}
	claimed, err := d.claimManualRetry(j)
	if !claimed || err != nil {
		return false, err
	}
	if err := d.renewLock(j); err != nil {
		return false, err
	}
	if j.message.AckDeadlinePassed() {
		return false, errRedeliver // The reads above took so long that another dispatcher may be sending this delivery.
	}
	return true, nil
}

// attempt sends one request, on behalf of one job or of all the jobs in a batch, and returns its outcome.
func (d *Dispatcher) attempt(endpoint *registry.Endpoint, m profile.Message, slot *limiter.Slot, jobs ...*job) outcome {
	started, localStart := d.Broker.Now(), time.Now()
	spans := make([]trace.Span, len(jobs))
	for i, j := range jobs {
		spans[i] = d.startSpan(j, endpoint)
	}
	response := d.send(endpoint, m, started)
	result := outcome{
		Response: response, verdict: verdictOf(endpoint, response), started: started, duration: time.Since(localStart),
	}
	if result.verdict != delivery.Accept {
		result.random = d.jitter.next(time.Now())
	}
	slot.Done(d.workCtx, feedbackOf(result.verdict, response))
	for i, j := range jobs {
		d.observeAttempt(spans[i], j, endpoint, result)
	}
	return result
}

// send builds the request in the format of the endpoint's profile, and sends it.
func (d *Dispatcher) send(endpoint *registry.Endpoint, m profile.Message, now time.Time) egress.Response {
	request, err := endpoint.Request(m, now)
	if err != nil {
		return unsendableResponse(err)
	}
	d.metrics.inFlight.Inc()
	defer d.metrics.inFlight.Dec()
	return d.Client.Send(d.workCtx, d.target(endpoint), request, endpoint.Policy.Timeout)
}

func unsendableResponse(err error) egress.Response {
	return egress.Response{Err: &pb.AttemptError{Kind: pb.ErrorKind_ERROR_KIND_PAYLOAD, Message: err.Error()}}
}

// storeUnsendable records a failed attempt for a delivery whose request cannot be built.
func (d *Dispatcher) storeUnsendable(j *job, endpoint *registry.Endpoint, cause unsendableError) error {
	claimed, err := d.claim(j, endpoint)
	if !claimed || err != nil {
		return err
	}
	result := outcome{Response: unsendableResponse(cause), verdict: delivery.Shelve, started: d.Broker.Now()}
	d.observeAttempt(d.startSpan(j, endpoint), j, endpoint, result)
	return d.storeOutcome(endpoint, result, j)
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

// endpointVersion identifies an endpoint's settings. It changes when a user updates the endpoint, but not when its
// health changes, so a failing endpoint keeps its cached OAuth2 token and its open batch.
type endpointVersion struct {
	uid       id.UID
	updatedAt int64
}

func versionOf(endpoint *registry.Endpoint) endpointVersion {
	return endpointVersion{endpoint.UID, endpoint.Spec.GetUpdatedAt().AsTime().UnixNano()}
}

func (d *Dispatcher) target(endpoint *registry.Endpoint) *egress.Target {
	key := versionOf(endpoint)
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
