package dispatcher

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/queue"
)

const (
	// findEvery is how often the lanes are listed, for those that no word came of.
	findEvery = 2 * time.Second
	// A lane is taken from in rounds, whose size follows its pace: one at a time while the endpoint hangs.
	maxRound   = 128
	briskRound = 20 * time.Millisecond
	// idleRounds is how many empty rounds, of a second each, end the draining of a lane.
	idleRounds = 3
)

// lanes are those that this dispatcher is draining.
type lanes struct {
	mu     sync.RWMutex
	open   map[queue.Lane]*lane
	closed bool
}

type lane struct {
	queue.Lane
	filled atomic.Bool // Since the draining last looked.
	busy   atomic.Bool // Its latest round had tickets.
	pause  atomic.Pointer[pause]
}

// congested reports whether tickets wait in either lane.
func (l *lanes) congested(endpoint, host queue.Lane) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.open[endpoint] != nil && l.open[endpoint].busy.Load() || l.open[host] != nil && l.open[host].busy.Load()
}

func (l *lanes) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
}

// sideline moves the job's ticket to the end of a lane.
func (d *Dispatcher) sideline(j *job, to queue.Lane) error {
	_, err := d.sidelineAt(j, to)
	return err
}

func (d *Dispatcher) sidelineAt(j *job, to queue.Lane) (seq uint64, err error) {
	err = d.insist(func(ctx context.Context) (err error) {
		seq, err = d.Queues.Enqueue(ctx, to, j.Ticket, j.work)
		return err
	})
	if err == nil {
		d.fill(to)
	}
	return seq, err
}

// fill is for a lane that this dispatcher has added to.
func (d *Dispatcher) fill(which queue.Lane) {
	if d.openLane(which) {
		d.Queues.AnnounceLane(which)
	}
}

// openLane sees to it that a lane is being drained, and reports whether it was not before.
func (d *Dispatcher) openLane(which queue.Lane) bool {
	d.lanes.mu.Lock()
	defer d.lanes.mu.Unlock()
	if l := d.lanes.open[which]; l != nil {
		l.filled.Store(true)
		return false
	}
	if !d.lanes.closed {
		l := &lane{Lane: which}
		d.lanes.open[which] = l
		d.tasks.Go(func() { d.drain(l) })
	}
	return true
}

// closeLane is false if the lane has been filled since it was last asked.
func (d *Dispatcher) closeLane(l *lane) bool {
	d.lanes.mu.Lock()
	defer d.lanes.mu.Unlock()
	if l.filled.Swap(false) {
		return false
	}
	delete(d.lanes.open, l.Lane)
	return true
}

func (d *Dispatcher) findLanes() {
	if err := d.Queues.WatchLanes(d.taking, func(which queue.Lane) { d.openLane(which) }); err != nil {
		d.Logger.Warn("will find new lanes only by listing them", "error", err)
	}
	for ; d.taking.Err() == nil; broker.Sleep(d.taking, findEvery) {
		found, err := d.Queues.Lanes(d.taking)
		if err != nil {
			d.Logger.Debug("cannot list the lanes", "error", err)
		}
		for _, which := range found {
			d.openLane(which)
		}
	}
}

// drain takes a round of tickets, and the next once all of those are decided. So it holds only what is about to go.
func (d *Dispatcher) drain(l *lane) {
	var round sync.WaitGroup
	feed, from := d.desk.LaneConsumer(l.Lane), job{lane: l, decided: round.Done}
	for size, idle := 1, 0; d.taking.Err() == nil; {
		taken := d.take(feed, size, from, func() {
			l.busy.Store(true)
			round.Add(1)
		})
		waitedFrom := time.Now()
		round.Wait()
		l.busy.Store(taken == size)

		if p := l.pause.Swap(nil); p != nil {
			d.await(p)
			size = 1
		} else if taken == size && time.Since(waitedFrom) < briskRound && l.Kind != queue.KindOrdered {
			size = min(2*size, maxRound)
		} else {
			size = max(size/2, 1)
		}
		if idle++; taken > 0 {
			idle = 0
		}
		if idle >= idleRounds && d.closeLane(l) {
			return
		}
		idle %= idleRounds
	}
}
