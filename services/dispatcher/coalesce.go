package dispatcher

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// joins reports whether the job has yet to meet the deliveries that it may coalesce with.
func (j *job) joins(endpoint *registry.Endpoint) bool {
	return endpoint.Policy.CoalesceWindow > 0 && j.GetWindow() == "" && j.GetTrigger() == pb.Trigger_TRIGGER_PUBLISH && !j.GetOrdered()
}

// join makes the job its window's carrier, in place of the one that waits there, and schedules it. If a newer
// delivery got there first, the job is the one that is replaced.
func (d *Dispatcher) join(j *job, endpoint *registry.Endpoint) error {
	if err := d.load(j); err != nil {
		return err
	}
	j.Window = broker.Digest(append(slices.Sorted(slices.Values(j.event.GetSubjects())), j.event.GetType(), j.endpoint().String())...)
	opened := time.Unix(0, max(j.id().Time().UnixNano(), j.GetDeliverAt()))

	var winner, loser *storedpb.QueuedDelivery
	err := d.insist(func(ctx context.Context) error {
		window, err := d.State.Window(ctx, j.Ticket)
		if err != nil {
			return err
		}
		other := window.Value.GetCarrier()
		waiting := window.Value.GetWaiting() && !d.withdrawn(other) && time.Now().Before(d.deadline(&job{Ticket: other}, endpoint))
		switch {
		case bytes.Equal(other.GetDelivery(), j.GetDelivery()): // It joined before, and the answer or the process was lost.
			winner, loser = other, window.Value.GetReplaced()
			return nil
		case other.GetEventSeq() > j.GetEventSeq() && (waiting || !window.Value.GetWaiting() && j.GetDeliverAt() == 0):
			winner, loser = other, j.Ticket
			return nil
		case waiting:
			winner, loser, j.Due = j.Ticket, other, other.GetDue()
		default:
			winner, loser, j.Due = j.Ticket, nil, opened.Add(endpoint.Policy.CoalesceWindow).UnixNano()
		}
		window.Value = &storedpb.Window{Carrier: winner, Waiting: true, Replaced: loser}
		return window.Save(ctx)
	})
	if err != nil {
		return err
	}
	if loser == j.Ticket {
		return d.end(j, endpoint, coalesced(winner.GetDelivery()))
	}
	return d.takeOver(j, endpoint, winner, loser)
}

// takeOver stores what follows from a carrier's joining. Each step can be repeated.
func (d *Dispatcher) takeOver(j *job, endpoint *registry.Endpoint, carrier, replaced *storedpb.QueuedDelivery) error {
	if replaced != nil {
		if err := d.end(&job{Ticket: replaced}, endpoint, coalesced(j.GetDelivery())); err != nil {
			return err
		}
	}
	due := &storedpb.Record{Time: j.id().Time().UnixNano(), State: delivery.Pending, NextAttemptAt: carrier.GetDue()}
	if err := d.store(j, endpoint, due); err != nil {
		return err
	}
	return d.insist(func(ctx context.Context) error {
		if err := d.Queues.Schedule(ctx, carrier); err != nil || replaced == nil {
			return err
		}
		return d.Queues.Unschedule(ctx, replaced)
	})
}

// replaced ends a job whose window has another carrier by now, and reports whether it did.
func (d *Dispatcher) replaced(j *job, endpoint *registry.Endpoint) (bool, error) {
	carrier, err := d.visit(j, nil)
	return d.giveWay(j, endpoint, carrier, err)
}

// claim is replaced, for the moment before sending. From then on an event opens a new window.
func (d *Dispatcher) claim(j *job, endpoint *registry.Endpoint) (bool, error) {
	carrier, err := d.occupy(j, false)
	return d.giveWay(j, endpoint, carrier, err)
}

func (d *Dispatcher) giveWay(j *job, endpoint *registry.Endpoint, carrier []byte, err error) (bool, error) {
	if err != nil || carrier == nil {
		return false, err
	}
	return true, d.end(j, endpoint, coalesced(carrier))
}

// occupy notes in the job's window whether it waits, unless another has become the carrier: then it gives that one.
func (d *Dispatcher) occupy(j *job, waiting bool) (carrier []byte, err error) {
	return d.visit(j, &storedpb.Window{Carrier: j.Ticket, Waiting: waiting})
}

func (d *Dispatcher) visit(j *job, leave *storedpb.Window) (carrier []byte, err error) {
	if j.GetWindow() == "" {
		return nil, nil
	}
	err = d.insist(func(ctx context.Context) error {
		window, err := d.State.Window(ctx, j.Ticket)
		if err != nil {
			return err
		}
		// A job whose attempt has failed goes on by itself if its successor will never be sent.
		other := window.Value.GetCarrier()
		if window.Present && !bytes.Equal(other.GetDelivery(), j.GetDelivery()) && (!leave.GetWaiting() || !d.withdrawn(other)) {
			carrier = other.GetDelivery()
			return nil
		}
		if window.Value = leave; leave == nil {
			return nil
		}
		return window.Save(ctx)
	})
	return carrier, err
}

// withdrawn reports whether a ticket's plan has been ended by a call.
func (d *Dispatcher) withdrawn(ticket *storedpb.QueuedDelivery) bool {
	return d.Registry.IsCancelled(id.FromBytes(ticket.GetDelivery())) || d.Registry.IsCancelled(id.FromBytes(ticket.GetEvent()))
}

func coalesced(carrier []byte) *storedpb.Record {
	return &storedpb.Record{State: delivery.Coalesced, Carrier: carrier}
}
