package dispatcher

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/registry"
)

// payloadTimeout limits one attempt to read a payload from the object store.
const payloadTimeout = 30 * time.Second

// loadEvent reads the job's event from the log, unless the job already has it.
func (d *Dispatcher) loadEvent(j *job) error {
	if j.event != nil {
		return nil
	}
	return d.retryBroker(func(ctx context.Context) error {
		entry, err := d.Log.Entry(ctx, j.queued.GetEventSeq())
		if err != nil {
			return fmt.Errorf("read the event: %w", err)
		}
		if !bytes.Equal(entry.Value.GetEvent().GetId(), j.queued.GetEvent()) {
			return broker.ErrNotFound // The stream was restored from a backup, and another event has this sequence.
		}
		j.event, j.owner = entry.Value.GetEvent(), entry.Tenant
		return nil
	})
}

// loadPayload loads the event and returns its payload. It returns nil if the request does not include the payload.
func (d *Dispatcher) loadPayload(j *job, endpoint *registry.Endpoint) (body []byte, err error) {
	if err := d.loadEvent(j); err != nil {
		return nil, err
	}
	if d.Registry.ErasedAt(j.event) != 0 {
		return nil, broker.ErrNotFound
	}
	if !endpoint.Profile.NeedsBody(j.event, endpoint.Spec.GetRawBody()) {
		return nil, nil
	}
	if j.event.GetObject() == "" {
		return j.event.GetBody(), nil
	}
	err = d.retryBroker(func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, payloadTimeout)
		defer cancel()
		payload, err := d.Log.Payload(ctx, j.owner, j.event)
		if err != nil {
			return fmt.Errorf("open the payload: %w", err)
		}
		defer payload.Close()
		body = make([]byte, j.event.GetSize())
		if _, err := io.ReadFull(payload, body); err != nil {
			return apierr.Unavailable("the payload could not be read: %v", err)
		}
		return nil
	})
	return body, err
}
