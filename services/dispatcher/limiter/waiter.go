package limiter

import (
	"context"
	"time"
)

// waiter applies one timeout to all the waits of one call of Acquire. The timer starts at the first wait, because most
// requests never have to wait.
type waiter struct {
	ctx     context.Context
	timeout time.Duration
	timer   *time.Timer
}

func (w *waiter) timedOut() <-chan time.Time {
	if w.timer == nil {
		w.timer = time.NewTimer(w.timeout)
	}
	return w.timer.C
}

func (w *waiter) stop() {
	if w.timer != nil {
		w.timer.Stop()
	}
}

// acquire takes a unit of the semaphore or, if that is full, one of the tokens, which may be nil. It is fair because a
// channel serves blocked goroutines in the order in which they arrived.
func (w *waiter) acquire(semaphore chan<- struct{}, tokens <-chan struct{}) source {
	select {
	case semaphore <- struct{}{}:
		return fromPool
	default:
	}
	select {
	case <-tokens:
		return fromReserve
	default:
	}
	select {
	case semaphore <- struct{}{}:
		return fromPool
	case <-tokens:
		return fromReserve
	case <-w.timedOut():
	case <-w.ctx.Done():
	}
	return notAcquired
}

// waitToRetry waits until it is worth asking for a lease again, and returns false if the timeout comes first. Under a
// rate limit, it waits for rateWait. Otherwise it waits until this process releases a lease, and also polls, because
// it is not told when another dispatcher releases one.
func (w *waiter) waitToRetry(released <-chan struct{}, rateWait time.Duration) bool {
	wait := max(w.timeout/8, 5*time.Millisecond)
	if rateWait > 0 {
		released, wait = nil, rateWait
	}
	retry := time.NewTimer(wait)
	defer retry.Stop()
	select {
	case <-released:
	case <-retry.C:
	case <-w.timedOut():
		return false
	case <-w.ctx.Done():
		return false
	}
	return true
}
