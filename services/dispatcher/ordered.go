package dispatcher

import (
	"bytes"
	"context"
	"fmt"
)

// retryAtHeadOfLane schedules the retry of an ordered delivery. The delivery must keep blocking its lane, so its
// message is nakked instead of acknowledged, and its attempt count and due time are stored separately.
func (d *Dispatcher) retryAtHeadOfLane(j *job) error {
	err := d.retryBroker(j, func(ctx context.Context) error {
		head, err := d.State.OrderedHead(ctx, j.queued)
		if err != nil || j.message.AckDeadlinePassed() {
			return err
		}
		head.Value = j.queued
		return head.Save(ctx)
	})
	if err != nil {
		return fmt.Errorf("store the progress of an ordered delivery: %w", err)
	}
	return errRedeliver
}

// restoreOrderedProgress reads what retryAtHeadOfLane stored for this delivery, if anything.
func (d *Dispatcher) restoreOrderedProgress(j *job) error {
	if !j.queued.GetOrdered() {
		return nil
	}
	return d.retryBroker(j, func(ctx context.Context) error {
		head, err := d.State.OrderedHead(ctx, j.queued)
		if err == nil && bytes.Equal(head.Value.GetDelivery(), j.queued.GetDelivery()) &&
			head.Value.GetGeneration() == j.queued.GetGeneration() {
			j.queued = head.Value
		}
		return err
	})
}
