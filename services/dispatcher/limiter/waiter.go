package limiter

import (
	"context"
	"time"
)

// A waiter is one request's patience. Its clock starts when it first has to wait, and most never do.
type waiter struct {
	ctx      context.Context
	patience time.Duration
	timer    *time.Timer
}

func (w *waiter) over() <-chan time.Time {
	if w.timer == nil {
		w.timer = time.NewTimer(w.patience)
	}
	return w.timer.C
}

func (w *waiter) stop() {
	if w.timer != nil {
		w.timer.Stop()
	}
}

// enter takes a place in pool or, failing that, one of the spares, which may be nil.
// A channel serves those who wait for it in the order in which they came.
func (w *waiter) enter(pool chan<- struct{}, spares <-chan struct{}) place {
	select {
	case pool <- struct{}{}:
		return inPool
	default:
	}
	select {
	case <-spares:
		return onSpare
	default:
	}
	select {
	case pool <- struct{}{}:
		return inPool
	case <-spares:
		return onSpare
	case <-w.over():
	case <-w.ctx.Done():
	}
	return nowhere
}

// await reports whether it is worth asking again: after the wait that a rate asks for; or, without one, when this
// process frees a slot, and now and then in case another has.
func (w *waiter) await(freed <-chan struct{}, wait time.Duration) bool {
	if wait > 0 {
		freed = nil
	} else {
		wait = max(w.patience/8, 5*time.Millisecond)
	}
	again := time.NewTimer(wait)
	defer again.Stop()
	select {
	case <-freed:
	case <-again.C:
	case <-w.over():
		return false
	case <-w.ctx.Done():
		return false
	}
	return true
}
