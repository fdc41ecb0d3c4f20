package dispatcher

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

const (
	// maxWindow is how many of a feed's deliveries may be undecided: taken, and neither admitted nor put away. A
	// dispatcher with little capacity takes fewer, which others can send sooner.
	maxWindow = 256
	// leastTake is how many pieces of work are asked for while their size is not known.
	leastTake = 8
)

// errHandBack ends a job whose work is to be given out again.
var errHandBack = errors.New("handed back")

// A job is one delivery in this dispatcher's hands.
type job struct {
	*storedpb.Ticket
	work *queue.Message
	// lane is where it came from, or nil if that was a shared feed.
	lane *lane
	// scheduled says that the broker has already kept it until it was due.
	scheduled bool
	// decided lets its feed take another. Only the first call counts.
	decided func()

	// event is nil until it is needed, unless it came with the work. owner is its tenant.
	event *storedpb.Event
	owner id.UID
}

func (j *job) id() id.ID        { return id.FromBytes(j.GetDelivery()) }
func (j *job) eventID() id.ID   { return id.FromBytes(j.GetEvent()) }
func (j *job) tenant() id.UID   { return id.UID(j.GetTenant()) }
func (j *job) endpoint() id.UID { return id.UID(j.GetEndpoint()) }

// follow takes from a shared feed as fast as deliveries are decided. The wider their fan-out, the fewer events it asks
// for at once, which leaves the rest to other dispatchers.
func (d *Dispatcher) follow(source queue.Shared) {
	window := min(max(d.Gate.Capacity(), leastTake), maxWindow)
	feed, undecided := d.desk.SharedConsumer(source), make(chan struct{}, window)
	from := job{scheduled: source == queue.DueRetries, decided: func() { <-undecided }}
	for size := leastTake; d.taking.Err() == nil; {
		deliveries := 0
		taken := d.take(feed, size, from, func() {
			undecided <- struct{}{}
			deliveries++
		})
		size = min(max(2*window*taken/max(deliveries, 1), leastTake), 2*size, window)
	}
}

// take starts a job like from for each delivery in up to n pieces of work, calling begin first. It gives their number.
func (d *Dispatcher) take(feed *queue.Consumer, n int, from job, begin func()) int {
	taken, err := feed.Fetch(d.taking, n, func(work *queue.Message) {
		if d.taking.Err() != nil {
			work.Nak()
			return
		}
		from.work = work
		d.start(from, begin)
	})
	if err != nil {
		d.Logger.Debug("cannot take work", "error", err)
		broker.Sleep(d.taking, 200*time.Millisecond)
	}
	return taken
}

// start runs the work's deliveries side by side. The last to end acknowledges it.
func (d *Dispatcher) start(from job, begin func()) {
	var load queue.Content
	err := d.insist(func(ctx context.Context) (err error) {
		load, err = from.work.Decode(ctx)
		return err
	})
	var left atomic.Int32
	var incomplete atomic.Bool
	end := func(err error) {
		if err != nil {
			incomplete.Store(true)
			if !errors.Is(err, errHandBack) && d.working.Err() == nil {
				// Handing it straight back could make a tight loop of it.
				d.Logger.Error("cannot handle a delivery", "error", err)
				broker.Sleep(d.taking, time.Second)
			}
		}
		switch {
		case left.Add(-1) > 0:
		case incomplete.Load():
			from.work.Nak()
		default:
			_ = d.insist(from.work.Ack) // If it gives up, the work is done again.
		}
	}
	if len(load.Deliveries) == 0 {
		d.tasks.Go(func() { end(err) })
		return
	}
	left.Store(int32(len(load.Deliveries)))
	for _, ticket := range load.Deliveries {
		begin()
		j := from
		j.Ticket, j.event, j.owner, j.decided = ticket, load.Event, load.Owner, sync.OnceFunc(from.decided)
		d.tasks.Go(func() {
			defer j.decided()
			end(d.deliver(&j))
		})
	}
}
