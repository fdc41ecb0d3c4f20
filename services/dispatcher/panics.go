package dispatcher

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// errPanicked wraps a panic that was recovered.
var errPanicked = errors.New("panic")

// catchPanic calls f, and turns a panic into an error that wraps errPanicked and includes the stack.
func (d *Dispatcher) catchPanic(f func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			d.metrics.panics.Inc()
			err = fmt.Errorf("%w: %v\n%s", errPanicked, cause, debug.Stack())
		}
	}()
	return f()
}

// decode returns a message's deliveries. A message that causes a panic is set aside, and has no deliveries.
func (d *Dispatcher) decode(message *queue.Message) (content queue.Content, err error) {
	err = d.retryBroker(nil, func(ctx context.Context) error {
		err := d.catchPanic(func() (err error) {
			content, err = message.Decode(ctx)
			return err
		})
		if errors.Is(err, errPanicked) {
			return message.SetAside(ctx, err)
		}
		return err
	})
	return content, err
}

// deliverOrRecover calls deliver. If that panics, it cancels the delivery, so that the message is acknowledged and
// cannot cause the same panic again. The delivery can still be retried manually or replayed.
func (d *Dispatcher) deliverOrRecover(j *job) error {
	err := d.catchPanic(func() error { return d.deliver(j) })
	if !errors.Is(err, errPanicked) {
		return err
	}
	d.loggerFor(j).Error("cancelling a delivery that caused a panic", "error", err)
	return d.finish(j, nil, cancelled(storedpb.Reason_REASON_INTERNAL_ERROR))
}
