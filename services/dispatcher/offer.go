package dispatcher

import (
	"context"
	"fmt"

	"github.com/ringback-dev/ringback/internal/registry"
)

// offer takes the place of an attempt for a polling endpoint. It moves the delivery to the endpoint's poll lane, from
// which ingest serves it until it is acknowledged.
func (d *Dispatcher) offer(j *job, endpoint *registry.Endpoint) error {
	claimed, err := d.claim(j, endpoint)
	if !claimed || err != nil {
		return err
	}
	j.queued.Ordered = false // The endpoint may have been ordered when the event was published.
	if err := d.ensureSingleEntry(j); err != nil {
		return err
	}
	return d.retryBroker(j, func(ctx context.Context) error {
		if err := d.Queues.Offer(ctx, j.queued, j.message); err != nil {
			return fmt.Errorf("add to a poll lane: %w", err)
		}
		return nil
	})
}
