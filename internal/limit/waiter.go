package limit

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

// put takes a place in first or, failing that, in second, and says in which. Either may be nil.
// A channel serves those who wait for it in the order in which they came.
func (w *waiter) put(first, second chan struct{}) chan struct{} {
	for _, places := range []chan struct{}{first, second} {
		select {
		case places <- struct{}{}:
			return places
		default:
		}
	}
	select {
	case first <- struct{}{}:
		return first
	case second <- struct{}{}:
		return second
	case <-w.over():
	case <-w.ctx.Done():
	}
	return nil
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
