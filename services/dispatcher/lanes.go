package dispatcher

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/queue"
)

const (
	// laneListInterval is how often the lanes are listed, to find those whose announcement was missed.
	laneListInterval = 2 * time.Second
	// retryListInterval replaces laneListInterval for the batch lanes while batches are scheduled. Nobody announces a
	// tenant's retry queue when JetStream fills it.
	retryListInterval = 200 * time.Millisecond
	// maxBatchesPerFetch limits how many batches a dispatcher takes from one lane at once.
	maxBatchesPerFetch = 32
	// A lane is read in rounds. The size of a round doubles, up to maxRoundSize, if all of its deliveries got a slot
	// within fastRound. Otherwise it halves, so the lane of a hanging endpoint is read one message at a time.
	maxRoundSize = 128
	fastRound    = 20 * time.Millisecond
	// fastWakeUpRound replaces fastRound for wake-ups, which must also wait for the broker to store their locks.
	fastWakeUpRound = time.Second
	// maxIdleRounds is how many empty rounds, of a second each, make the dispatcher stop reading a lane.
	maxIdleRounds = 3
)

// laneSet holds the lanes that this dispatcher is reading.
type laneSet struct {
	mu     sync.RWMutex
	open   map[queue.Lane]*lane
	closed bool // The dispatcher is stopping, and opens no more lanes.
}

// lane is the state of a lane that this dispatcher is reading.
type lane struct {
	queue.Lane
	refilled   atomic.Bool // Messages were added since the last attempt to close the lane.
	busy       atomic.Bool // The lane is believed to have messages.
	hadWakeUp  atomic.Bool // The current round has a wake-up.
	suspension atomic.Pointer[suspension]
}

// anyBusy reports whether deliveries are waiting in any of the lanes.
func (s *laneSet) anyBusy(lanes ...queue.Lane) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.ContainsFunc(lanes, func(which queue.Lane) bool {
		return s.open[which] != nil && s.open[which].busy.Load()
	})
}

// congested reports whether deliveries are waiting in either part of either lane.
func (s *laneSet) congested(endpoint, host queue.Lane) bool {
	return s.anyBusy(endpoint, endpoint.Back(), host, host.Back())
}

func (s *laneSet) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
}

// remove takes an idle lane out of the set. It returns false, and keeps the lane, if that has been refilled.
func (s *laneSet) remove(l *lane) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	refilled := l.refilled.Swap(false)
	if !refilled {
		delete(s.open, l.Lane)
	}
	return !refilled
}

// laneFilled is called after this dispatcher has added to a lane. It makes sure that all dispatchers read the lane.
func (d *Dispatcher) laneFilled(which queue.Lane) {
	opened := d.openLane(which)
	d.lanes.mu.RLock()
	if l := d.lanes.open[which]; l != nil {
		l.busy.Store(true)
	}
	d.lanes.mu.RUnlock()
	if opened {
		d.Queues.AnnounceLane(which)
	}
}

// openLane starts reading a lane. It returns false if this dispatcher was already reading it.
func (d *Dispatcher) openLane(which queue.Lane) bool {
	d.lanes.mu.Lock()
	defer d.lanes.mu.Unlock()
	if l := d.lanes.open[which]; l != nil {
		l.refilled.Store(true)
		return false
	}
	if !d.lanes.closed {
		l := &lane{Lane: which}
		d.lanes.open[which] = l
		if which.Batched {
			d.tasks.Go(func() { d.consumeBatchLane(l) })
		} else {
			d.tasks.Go(func() { d.consumeLane(l) })
		}
	}
	return true
}

// discoverLanes opens the lanes that other dispatchers fill, or that were filled before this one started.
func (d *Dispatcher) discoverLanes() {
	if err := d.Queues.WatchLanes(d.fetchCtx, func(which queue.Lane) { d.openLane(which) }); err != nil {
		d.Logger.Warn("will find new lanes only by listing them", "error", err)
	}
	for d.fetchCtx.Err() == nil {
		found, err := d.Queues.Lanes(d.fetchCtx)
		if err != nil {
			d.Logger.Debug("cannot list the lanes", "error", err)
		}
		for _, which := range found {
			d.openLane(which)
		}
		broker.Sleep(d.fetchCtx, laneListInterval)
	}
}

// discoverBatchLanes does for the batch lanes what discoverLanes does for the others.
func (d *Dispatcher) discoverBatchLanes() {
	for d.fetchCtx.Err() == nil {
		found, scheduled, err := d.Queues.BatchLanes(d.fetchCtx)
		if err != nil {
			d.Logger.Debug("cannot list the batch lanes", "error", err)
		}
		for _, which := range found {
			d.openLane(which)
		}
		interval := laneListInterval / 2
		if scheduled {
			interval = retryListInterval
		}
		broker.Sleep(d.fetchCtx, interval)
	}
}

// consumeBatchLane reads the back part of a lane, or a tenant's retry queue, until it stays empty. It takes no batch
// while deliveries are waiting in the front part, because those are older.
func (d *Dispatcher) consumeBatchLane(l *lane) {
	waiting := make(chan struct{}, maxWindow)
	consumer, template := d.inFlight.LaneConsumer(l.Lane), job{lane: l, dispatched: func() { <-waiting }}
	if l.Kind == queue.KindRetries { // These deliveries are treated like those of a shared queue.
		template.lane, template.fromSchedule = nil, true
	}
	for size, idleRounds := 1, 0; d.fetchCtx.Err() == nil; {
		for wait := time.Millisecond; d.lanes.anyBusy(l.Front()) || len(waiting) > maxWindow/2; {
			if !broker.Sleep(d.fetchCtx, wait) {
				return
			}
			wait = min(2*wait, retryListInterval)
		}
		deliveries, started := 0, time.Now()
		fetched := d.fetch(consumer, size, template, func() {
			waiting <- struct{}{}
			deliveries++
		})
		l.busy.Store(fetched == size)
		if fetched == size && deliveries < maxWindow/2 && time.Since(started) < fastRound {
			size = min(2*size, maxBatchesPerFetch)
		} else {
			size = max(size/2, 1)
		}
		closed := d.closeIfIdle(l, fetched, &idleRounds)
		if closed {
			return
		}
	}
}

// closeIfIdle counts the consecutive rounds in which nothing was fetched. After too many, it takes the lane out of the
// set and returns true.
func (d *Dispatcher) closeIfIdle(l *lane, fetched int, idleRounds *int) bool {
	*idleRounds++
	if fetched > 0 {
		*idleRounds = 0
	}
	if *idleRounds < maxIdleRounds {
		return false
	}
	*idleRounds = 0
	return d.lanes.remove(l)
}

// consumeLane reads the front part of a lane until it stays empty. It fetches the next round only when every delivery
// of the last one has been dispatched, so only the deliveries that are about to be sent are in memory.
func (d *Dispatcher) consumeLane(l *lane) {
	var round sync.WaitGroup
	consumer, template := d.inFlight.LaneConsumer(l.Lane), job{lane: l, dispatched: round.Done}
	for size, idleRounds := 1, 0; d.fetchCtx.Err() == nil; {
		fetched := d.fetch(consumer, size, template, func() {
			l.busy.Store(true)
			round.Add(1)
		})
		fetchedAt := time.Now()
		round.Wait()
		suspended := l.suspension.Swap(nil)
		l.busy.Store(fetched == size || suspended != nil)
		fast := fastRound
		if hadWakeUp := l.hadWakeUp.Swap(false); hadWakeUp {
			fast = fastWakeUpRound
		}
		switch {
		case suspended != nil:
			d.waitOutSuspension(suspended)
			size = 1
		case fetched == size && time.Since(fetchedAt) < fast && l.Kind != queue.KindOrdered:
			size = min(2*size, maxRoundSize)
		default:
			size = max(size/2, 1)
		}
		closed := d.closeIfIdle(l, fetched, &idleRounds)
		if closed {
			return
		}
	}
}
