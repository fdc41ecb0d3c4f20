package dispatcher

import (
	"bytes"
	"context"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// lookEvery is how often a resting lane looks at a registry that keeps changing.
const lookEvery = 50 * time.Millisecond

// A pause is why a lane rests: its first ticket cannot go before a time, unless something changes.
type pause struct {
	until     time.Time
	untouched func() bool
}

// rest hands the job's ticket back to the head of its lane, and lets the lane rest. That costs nothing meanwhile.
func (d *Dispatcher) rest(j *job, endpoint *registry.Endpoint, until time.Time) error {
	if deadline := d.deadline(j, endpoint); deadline.Before(until) {
		until = deadline
	}
	own := &pause{until, func() bool { return d.untouched(j, endpoint) }}
	for other := j.lane.pause.Load(); other == nil || until.Before(other.until); other = j.lane.pause.Load() {
		if j.lane.pause.CompareAndSwap(other, own) {
			break
		}
	}
	return errHandBack
}

func (d *Dispatcher) await(p *pause) {
	ctx, cancel := context.WithDeadline(d.taking, p.until)
	defer cancel()
	for {
		changed := d.Registry.Changed()
		if !p.untouched() {
			return
		}
		select {
		case <-changed:
			broker.Sleep(ctx, lookEvery)
		case <-ctx.Done():
			return
		}
	}
}

// hold keeps a delivery whose endpoint is paused or disabled in that endpoint's lane.
//
// A resting lane wakes when its first ticket expires. That is soon enough for new deliveries, which come in the order
// in which they expire. Any other may be older than those in front of it, so it gets an alarm of its own.
func (d *Dispatcher) hold(j *job, endpoint *registry.Endpoint) error {
	own, deadline := queue.EndpointLane(j.Ticket), d.deadline(j, endpoint)
	if j.lane != nil && j.lane.Lane == own {
		return d.rest(j, endpoint, deadline)
	}
	j.Alarmed = j.scheduled || j.lane != nil || j.GetTrigger() == pb.Trigger_TRIGGER_REPLAY
	seq, err := d.sidelineAt(j, own)
	if err != nil || !j.GetAlarmed() {
		return err
	}
	alarm := proto.CloneOf(j.Ticket)
	alarm.HeldSeq, alarm.Due = seq, deadline.UnixNano()
	return d.insist(func(ctx context.Context) error { return d.Queues.Schedule(ctx, alarm) })
}

// disarm drops the alarm of a ticket that has left its lane. One that stays finds nothing to do when it rings.
func (d *Dispatcher) disarm(j *job, err *error) {
	if *err == nil {
		_ = d.Queues.CancelExpiryTimer(d.working, j.Ticket)
	}
}

// ring handles an alarm: it expires the ticket that it was set for, if that is still held.
func (d *Dispatcher) ring(j *job, endpoint *registry.Endpoint) error {
	var held bool
	err := d.insist(func(ctx context.Context) (err error) {
		held, err = d.Queues.InLane(ctx, j.GetHeldSeq())
		return err
	})
	// The lane itself sees to an endpoint that is gone, and to a delivery that has been given longer.
	if err != nil || !held || endpoint == nil || d.deadline(j, endpoint).UnixNano() > j.GetDue() {
		return err
	}
	if !d.Registry.IsCancelled(j.id()) {
		if err := d.end(j, endpoint, outOfTime()); err != nil {
			return err
		}
	}
	return d.insist(func(ctx context.Context) error { return d.Queues.RemoveFromLane(ctx, j.GetHeldSeq()) })
}

// resume picks up an ordered delivery's retry plan where its last attempt left it.
func (d *Dispatcher) resume(j *job) error {
	if !j.GetOrdered() {
		return nil
	}
	return d.insist(func(ctx context.Context) error {
		head, err := d.State.OrderedHead(ctx, j.Ticket)
		if err == nil && bytes.Equal(head.Value.GetDelivery(), j.GetDelivery()) {
			j.Ticket = head.Value
		}
		return err
	})
}

// stayAtHead is an ordered delivery's retry: its progress is stored, and its ticket goes back to block the lane.
func (d *Dispatcher) stayAtHead(j *job) error {
	err := d.insist(func(ctx context.Context) (err error) {
		var head *kv.Versioned[*storedpb.QueuedDelivery]
		if head, err = d.State.OrderedHead(ctx, j.Ticket); err != nil || j.work.AckDeadlinePassed() {
			return err
		}
		head.Value = j.Ticket
		return head.Save(ctx)
	})
	if err != nil {
		return err
	}
	return errHandBack
}
