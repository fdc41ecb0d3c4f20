package dispatcher

import (
	"bytes"
	"context"
	"io"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/registry"
)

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
	if d.Registry.ErasedAt(j.event) != 0 {
		return nil, broker.ErrNotFound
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
			return apierr.Unavailable("the payload could not be read: %v", err)
		}
		return nil
	})
	return body, err
}
