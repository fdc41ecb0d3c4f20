package dispatcher

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// An endpoint with a coalescing window receives only the latest of several events that have the same type and subjects.
// Such deliveries share a storedpb.Window in the STATE bucket, which dispatchers update by compare-and-set. The window
// names the latest delivery (its Carrier field), and says whether that delivery is still waiting. While it is, a newer
// delivery replaces it. Once it has been claimed for sending, a newer delivery starts a new window.

// joinWindow makes the job's delivery the latest of its window, and schedules it for the end of the window. If a newer
// delivery is already there, the job's delivery is coalesced into that one instead.
func (d *Dispatcher) joinWindow(j *job, endpoint *registry.Endpoint) error {
	if err := d.loadEvent(j); err != nil {
		return err
	}
	own := j.queued
	subjects := slices.Sorted(slices.Values(j.event.GetSubjects()))
	own.Window = broker.Digest(append(subjects, j.event.GetType(), j.endpoint().String())...)
	opened := time.Unix(0, max(j.id().Time().UnixNano(), own.GetDeliverAt()))

	var latest, replaced *storedpb.QueuedDelivery
	err := d.retryBroker(j, func(ctx context.Context) error {
		window, err := d.State.Window(ctx, own)
		if err != nil {
			return err
		}
		other, claimed := window.Value.GetCarrier(), !window.Value.GetWaiting()
		otherWaits := !claimed && !d.isCancelled(other) &&
			d.Broker.Now().Before(d.deadline(&job{queued: other}, endpoint))
		switch {
		case bytes.Equal(other.GetDelivery(), own.GetDelivery()):
			// The delivery joined earlier, and then the response was lost or the dispatcher crashed.
			latest, replaced = other, window.Value.GetReplaced()
			return nil
		case other.GetEventSeq() > own.GetEventSeq() && (otherWaits || claimed && own.GetDeliverAt() == 0):
			// The window has a newer event, which is still to be sent or has been sent since this one was published.
			latest, replaced = other, own
			return nil
		case otherWaits:
			// This delivery takes the place and the due time of an older one.
			latest, replaced, own.Due = own, other, other.GetDue()
		default:
			latest, replaced, own.Due = own, nil, opened.Add(endpoint.Policy.CoalesceWindow).UnixNano()
		}
		window.Value = &storedpb.Window{Carrier: latest, Waiting: true, Replaced: replaced}
		return window.Save(ctx)
	})
	if err != nil {
		return fmt.Errorf("join a coalescing window: %w", err)
	}
	if replaced == own {
		return d.finish(j, endpoint, coalesced(latest.GetDelivery()))
	}
	return d.scheduleLatest(j, endpoint, latest, replaced)
}

// scheduleLatest schedules the job's delivery as the latest of its window, and ends the one that it replaced, which may
// be nil. Each step is safe to repeat after a crash.
func (d *Dispatcher) scheduleLatest(
	j *job, endpoint *registry.Endpoint, latest, replaced *storedpb.QueuedDelivery,
) error {
	if replaced != nil {
		if err := d.finish(&job{queued: replaced}, endpoint, coalesced(latest.GetDelivery())); err != nil {
			return err
		}
	}
	due := &storedpb.Record{Time: j.id().Time().UnixNano(), State: delivery.Pending, NextAttemptAt: latest.GetDue()}
	if err := d.storeRecord(j, endpoint, due); err != nil {
		return err
	}
	if err := d.schedule(j, latest); err != nil || replaced == nil {
		return err
	}
	return d.retryBroker(j, func(ctx context.Context) error { return d.Queues.Unschedule(ctx, replaced) })
}

// supersededBy returns the id of the delivery that has replaced the job's delivery in its window, or nil.
func (d *Dispatcher) supersededBy(j *job) (latest []byte, err error) { return d.updateWindow(j, nil) }

// claimWindow is called just before sending. It marks the delivery as no longer waiting, so that nothing can replace
// it any more. If it has already been replaced, claimWindow returns the id of the newer delivery.
func (d *Dispatcher) claimWindow(j *job) (latest []byte, err error) {
	return d.updateWindow(j, &storedpb.Window{Carrier: j.queued})
}

// reopenWindow is called after a failed attempt. It marks the delivery as waiting again, so that a newer one can
// replace its retry. If a newer delivery arrived during the attempt, reopenWindow returns its id.
func (d *Dispatcher) reopenWindow(j *job) (latest []byte, err error) {
	return d.updateWindow(j, &storedpb.Window{Carrier: j.queued, Waiting: true})
}

// updateWindow stores update, if it is not nil, as the job's window. If another delivery has become the latest of that
// window, it stores nothing and returns that delivery's id.
func (d *Dispatcher) updateWindow(j *job, update *storedpb.Window) (latest []byte, err error) {
	if j.queued.GetWindow() == "" {
		return nil, nil
	}
	err = d.retryBroker(j, func(ctx context.Context) error {
		window, err := d.State.Window(ctx, j.queued)
		if err != nil {
			return err
		}
		other := window.Value.GetCarrier()
		superseded := window.Present && !bytes.Equal(other.GetDelivery(), j.queued.GetDelivery())
		// A delivery whose attempt failed continues its retries if the newer one has been cancelled.
		if superseded && (!update.GetWaiting() || !d.isCancelled(other)) {
			latest = other.GetDelivery()
			return nil
		}
		if update == nil {
			return nil
		}
		window.Value = update
		return window.Save(ctx)
	})
	return latest, err
}

// isCancelled reports whether the delivery has been cancelled or its payload erased.
func (d *Dispatcher) isCancelled(queued *storedpb.QueuedDelivery) bool {
	return d.Registry.IsCancelled(id.FromBytes(queued.GetDelivery())) ||
		d.Registry.IsCancelled(id.FromBytes(queued.GetEvent()))
}
