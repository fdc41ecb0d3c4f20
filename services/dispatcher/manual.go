package dispatcher

import (
	"context"
	"fmt"
)

// claimManualRetry reports whether the job may be sent. It returns false for a manual retry if another manual retry of
// the same delivery has started since this one was requested. Repeating RetryDelivery while the first call is still
// waiting therefore sends one request.
func (d *Dispatcher) claimManualRetry(j *job) (claimed bool, err error) {
	own := j.queued.GetManualId()
	if own == 0 {
		return true, nil
	}
	err = d.retryBroker(j, func(ctx context.Context) error {
		last, err := d.State.ManualAttempt(ctx, j.queued)
		if err != nil {
			return fmt.Errorf("read the last manual retry: %w", err)
		}
		if last.Present && last.Revision() != j.queued.GetManualRevision() {
			claimed = last.Value.GetId() == own // If so, this message was claimed before a crash.
			return nil
		}
		claimed, last.Value.Id = true, own
		return last.Save(ctx)
	})
	return claimed, err
}
