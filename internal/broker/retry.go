package broker

import (
	"context"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

const (
	// outageLimit is how long calls wait for a stream that has become unavailable. It covers a reconnect, and the
	// election that follows the loss of a server.
	outageLimit = 20 * time.Second
	// firstTryTimeout leaves room for several tries within outageLimit.
	firstTryTimeout = time.Second
	// minRetryWindow is the shortest duplicate window that is sure to outlast the retries of a write.
	minRetryWindow = time.Minute
)

// Retry calls operation, and repeats it while it fails with an "unavailable" API error during a short outage of the
// stream. The operation must be safe to repeat. An embedded server has no elections and no connection to lose, so with
// one the operation is called only once.
func (s *Stream) Retry(ctx context.Context, operation func() error) (err error) {
	if s.broker.config.Embedded != nil {
		return operation()
	}
	s.outages.Retry(ctx, func() bool {
		err = operation()
		return !apierr.Is(err, apierr.KindUnavailable) || s.broker.ctx.Err() != nil
	})
	return err
}

// RetryRequests is like Retry, for an operation whose requests have no timeout of their own. JetStream drops requests
// while a leader changes, so each try gets a timeout, which doubles whenever it is reached.
func (s *Stream) RetryRequests(ctx context.Context, operation func(context.Context) error) error {
	if s.broker.config.Embedded != nil {
		return operation(ctx)
	}
	timeout := firstTryTimeout
	return s.Retry(ctx, func() error {
		try, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		err := operation(try)
		if err != nil && try.Err() != nil && ctx.Err() == nil {
			timeout *= 2
			return ClassifyError(try.Err())
		}
		return err
	})
}

// CanRetryEvents reports whether Retry repeats operations, and EVENTS remembers a message id for as long as it does.
func (b *Broker) CanRetryEvents() bool {
	return b.config.Embedded == nil && min(b.config.IdempotencyWindow, b.config.Retention) >= minRetryWindow
}
