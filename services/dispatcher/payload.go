package dispatcher

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

// payloadTimeout limits one attempt to read a payload from the object store.
const payloadTimeout = 30 * time.Second

// errNoRoom means that the limit on the bytes of payloads in memory was still reached after waiting.
var errNoRoom = errors.New("no room for the payload")

// loadEvent reads the job's event from the log, unless the job already has it.
func (d *Dispatcher) loadEvent(j *job) error {
	if j.event != nil {
		return nil
	}
	return d.retryBroker(j, func(ctx context.Context) error {
		event, owner, err := d.events.read(ctx, j.queued.GetEventSeq(), j.eventID())
		if err != nil {
			return fmt.Errorf("read the event: %w", err)
		}
		j.event, j.owner = event, owner
		return nil
	})
}

// loadContent returns what the job's request is built from, and a function to call once the request has been sent. It
// returns errNoRoom if the payload does not fit into memory within the timeout.
func (d *Dispatcher) loadContent(
	j *job, endpoint *registry.Endpoint, timeout time.Duration,
) (c content, release func(), err error) {
	release = func() {}
	if j.bodySize == 0 {
		if err := d.loadEvent(j); err != nil {
			return c, release, err
		}
		needsBody := endpoint.Profile.NeedsBody(j.event, endpoint.Spec.GetRawBody())
		if !needsBody || j.event.GetSize() <= smallBody {
			return content{event: j.event, payload: j.event.GetBody()}, release, nil
		}
		j.bodySize = j.event.GetSize()
	}
	body, _ := d.bodies.tryAcquire(j, j.eventID(), j.bodySize)
	if body == nil {
		j.event = nil // It may contain the payload, which must not stay in memory during the wait.
		ctx, cancel := context.WithTimeout(d.fetchCtx, timeout)
		defer cancel()
		body = d.bodies.acquire(ctx, j, j.eventID(), j.bodySize)
	}
	if body == nil {
		return c, release, errNoRoom
	}
	body.load.Do(func() {
		body.err = errors.New("loading the payload was interrupted") // This remains if the next line panics.
		body.content, body.err = d.readContent(j)
	})
	j.event, j.owner = body.content.event, body.content.owner
	return body.content, sync.OnceFunc(func() { d.bodies.release(body) }), body.err
}

// reserveCopy reserves memory for a body that was made for this delivery alone, by a transform or for a batch. If there
// is no room, it returns errNoRoom. The caller must then drop that body, and call waitForRoom.
func (d *Dispatcher) reserveCopy(j *job, size int64) (release func(), err error) {
	room, _ := d.bodies.tryAcquire(j, j.id(), size)
	if room == nil {
		j.copySize = size
		return func() {}, errNoRoom
	}
	return sync.OnceFunc(func() { d.bodies.release(room) }), nil
}

// waitForRoom deals with a delivery for which the memory was full. Its results are those of step.
func (d *Dispatcher) waitForRoom(j *job, host string, timeout time.Duration) (done bool, err error) {
	if j.copySize > 0 {
		ctx, cancel := context.WithTimeout(d.fetchCtx, timeout)
		defer cancel()
		room := d.bodies.acquire(ctx, j, j.id(), j.copySize)
		j.copySize = 0
		if room != nil {
			d.bodies.release(room)
			return false, nil
		}
	}
	return d.overflow(j, host, limiter.EndpointBusy)
}

// readContent reads the payload of the job's event into the one buffer that all requests for the event will use.
func (d *Dispatcher) readContent(j *job) (content, error) {
	if err := d.loadEvent(j); err != nil {
		return content{}, err
	}
	// The shared copy of the event must not keep an inline payload in memory a second time.
	c := content{event: eventWithoutBody(j.event), owner: j.owner}
	c.envelope, c.payload = profile.NewEnvelope(j.event)
	err := d.retryBroker(j, func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, payloadTimeout)
		defer cancel()
		return d.Log.ReadPayload(ctx, j.owner, j.event, c.payload)
	})
	return c, err
}

func eventWithoutBody(event *storedpb.Event) *storedpb.Event {
	copied := &storedpb.Event{}
	for field, value := range event.ProtoReflect().Range {
		copied.ProtoReflect().Set(field, value)
	}
	copied.Body = nil
	return copied
}
