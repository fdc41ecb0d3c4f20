package dispatcher

import (
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/queue"
)

const (
	// maxWindow limits how many deliveries from one shared queue may be waiting for a slot. A dispatcher with a lower
	// capacity uses a smaller window, which leaves the messages to dispatchers that can send them sooner.
	maxWindow = 256
	// minFetch is how many messages are requested while it is not known how many deliveries each one holds.
	minFetch = 8
)

// consumeShared fetches from a shared queue as fast as its deliveries are dispatched. The more deliveries each event
// has, the fewer events it requests at once.
func (d *Dispatcher) consumeShared(name queue.Shared) {
	window := min(max(d.Limiter.Capacity(), minFetch), maxWindow)
	consumer, waiting := d.inFlight.SharedConsumer(name), make(chan struct{}, window)
	template := job{fromSchedule: name.HoldsRetries(), dispatched: func() { <-waiting }}
	minSize := minFetch
	if name == queue.DueBatches {
		minSize = 1
	}
	for size := minSize; d.fetchCtx.Err() == nil; {
		deliveries := 0
		messages := d.fetch(consumer, size, template, func() {
			waiting <- struct{}{}
			deliveries++
		})
		size = min(max(2*window*messages/max(deliveries, 1), minSize), 2*size, window)
	}
}

// fetch requests up to n messages and returns how many arrived. For each delivery in them it calls beforeStart, which
// may block, and then starts a job that is a copy of template.
func (d *Dispatcher) fetch(consumer *queue.Consumer, n int, template job, beforeStart func()) int {
	fetched, err := consumer.Fetch(d.fetchCtx, n, func(message *queue.Message) {
		if d.fetchCtx.Err() != nil {
			message.Nak()
			return
		}
		template.message, template.maybeRepeated = message, message.MaybeRedelivered()
		d.startJobs(template, beforeStart)
	})
	if err != nil {
		d.Logger.Debug("cannot fetch messages", "error", err)
		broker.Sleep(d.fetchCtx, 200*time.Millisecond)
	}
	return fetched
}

// startJobs processes the deliveries of one message concurrently. The last job to end acknowledges the message, or
// naks it if any job did not complete.
func (d *Dispatcher) startJobs(template job, beforeStart func()) {
	message := template.message
	content, err := d.decode(message)
	if len(content.Deliveries) == 0 {
		d.tasks.Go(func() {
			if err != nil {
				d.backOff(d.Logger, err)
			}
			d.finishMessage(message, err == nil)
		})
		return
	}
	var remaining atomic.Int32
	var incomplete atomic.Bool
	remaining.Store(int32(len(content.Deliveries)))
	for i, queued := range content.Deliveries {
		beforeStart()
		j := template
		j.queued, j.index, j.event, j.owner = queued, i, content.Event, content.Owner
		j.dispatched = sync.OnceFunc(template.dispatched)
		d.tasks.Go(func() {
			defer j.dispatched()
			if err := d.deliverOrRecover(&j); err != nil {
				incomplete.Store(true)
				if !errors.Is(err, errRedeliver) {
					d.backOff(d.loggerFor(&j), err)
				}
			}
			left := remaining.Add(-1)
			if left == 0 {
				d.finishMessage(message, !incomplete.Load())
			}
		})
	}
}

// backOff logs an unexpected error and waits a moment, so that the redelivery of the message cannot become a busy loop.
func (d *Dispatcher) backOff(logger *slog.Logger, err error) {
	if d.workCtx.Err() == nil {
		logger.Error("cannot handle a delivery", "error", err)
		broker.Sleep(d.fetchCtx, time.Second)
	}
}

func (d *Dispatcher) finishMessage(message *queue.Message, complete bool) {
	if complete {
		_ = d.retryBroker(nil, message.Ack) // If this fails, JetStream redelivers the message.
	} else {
		message.Nak()
	}
}
