package dispatcher

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// An ordered delivery must keep blocking its queue until it has ended, so its entry stays at the head between attempts.
// An entry cannot be changed, so the attempt count and the due time are stored separately, in STATE.

// progress holds the latest versions of the deliveries at the front of an ordered queue that wait for a retry. There
// can be several, if they failed in one batch.
type progress []*storedpb.QueuedDelivery

func (p progress) index(entry *storedpb.QueuedDelivery) int {
	return slices.IndexFunc(p, func(saved *storedpb.QueuedDelivery) bool {
		return bytes.Equal(saved.GetDelivery(), entry.GetDelivery()) && saved.GetGeneration() == entry.GetGeneration()
	})
}

// restore returns the latest version of a queue entry.
func (p progress) restore(entry *storedpb.QueuedDelivery) *storedpb.QueuedDelivery {
	if i := p.index(entry); i >= 0 {
		return p[i]
	}
	return entry
}

// after returns the progress of the deliveries behind a queue entry.
func (p progress) after(entry *storedpb.QueuedDelivery) progress {
	if i := p.index(entry); i >= 0 {
		return p[i+1:]
	}
	return nil
}

// removesFromLaneDirectly reports whether the job came from an ordered lane whose entries can be removed before the
// lane's consumer has delivered them.
func (d *Dispatcher) removesFromLaneDirectly(j *job) bool {
	endpoint := d.Registry.EndpointOfDelivery(j.tenant(), j.endpoint())
	return j.lane != nil && endpoint != nil && (endpoint.Policy.Batch.Enabled() || endpoint.Policy.BySubject)
}

// isStillInLane reports whether the message of a job from an ordered lane has not been removed. Entries that were sent
// in a batch, or sorted by subject, are removed directly. If the lane's consumer runs on a replica that has not applied
// that yet, it still delivers the next of them.
func (d *Dispatcher) isStillInLane(j *job) (present bool, err error) {
	err = d.retryBroker(j, func(ctx context.Context) error {
		present, err = d.Queues.Contains(ctx, j.message.Position())
		if err != nil {
			return fmt.Errorf("read an ordered lane: %w", err)
		}
		return nil
	})
	return present, err
}

// restoreLaneProgress reads the progress of the job's ordered lane, and applies it to the job.
func (d *Dispatcher) restoreLaneProgress(j *job) error {
	return d.retryBroker(j, func(ctx context.Context) error {
		head, err := d.State.OrderedHead(ctx, j.queued)
		if err != nil {
			return fmt.Errorf("read the progress of an ordered delivery: %w", err)
		}
		j.progress = append(progress{head.Value}, head.Value.GetFollowers()...)
		head.Value.Followers = nil
		j.queued, j.position = j.progress.restore(j.queued), j.message.Position()
		return nil
	})
}

func (d *Dispatcher) saveLaneProgress(j *job) error {
	value := proto.CloneOf(j.progress[0])
	value.Followers = j.progress[1:]
	return d.retryBroker(j, func(ctx context.Context) error {
		head, err := d.State.OrderedHead(ctx, j.queued)
		if err != nil || j.message.AckDeadlinePassed() {
			return err
		}
		head.Value = value
		if err := head.Save(ctx); err != nil {
			return fmt.Errorf("store the progress of an ordered delivery: %w", err)
		}
		return nil
	})
}

// advanceQueue updates an ordered queue after an attempt. jobs are the head of the queue and the entries that were sent
// with it, and pending says which of them need a retry. If the head has ended, the caller removes it.
func (d *Dispatcher) advanceQueue(endpoint *registry.Endpoint, jobs []*job, pending []bool) error {
	head, last := jobs[0], jobs[len(jobs)-1]
	var waiting progress
	for i, j := range jobs {
		if pending[i] {
			waiting = append(waiting, j.queued)
		}
	}
	head.progress = slices.Concat(waiting, head.progress.after(last.queued))
	if len(waiting) == 0 && len(jobs) > 1 && head.subject != nil {
		return d.retryBroker(head, func(ctx context.Context) error { return d.Queues.RemoveThrough(ctx, last.position) })
	}
	if len(waiting) > 0 && head.subject == nil {
		if err := d.saveLaneProgress(head); err != nil {
			return err
		}
	}
	// The head of a lane must be removed last, because the lane's consumer then delivers the next entry at once.
	var removals errgroup.Group
	removals.SetLimit(16)
	for i, j := range jobs[1:] {
		if !pending[i+1] {
			removals.Go(func() error {
				return d.retryBroker(j, func(ctx context.Context) error { return d.Queues.Remove(ctx, j.position) })
			})
		}
	}
	if err := removals.Wait(); err != nil {
		return fmt.Errorf("remove a delivery from its queue: %w", err)
	}
	switch {
	case !pending[0]:
		return nil
	case head.subject != nil:
		return head.subject.waitUntil(earlier(time.Unix(0, head.queued.GetDue()), d.deadline(head, endpoint)))
	}
	return errRedeliver
}
