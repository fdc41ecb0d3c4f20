package dispatcher

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// The deliveries of an endpoint that is ordered by subject wait in one queue for each subject: see package queue. A
// wake-up makes a dispatcher lock that queue, process its first delivery like any other, unlock it, and leave the next
// wake-up if the queue is not empty. A wake-up that finds the queue locked is dropped, because the holder looks at the
// queue again after unlocking it.
//
// The lock belongs to the wake-up's message, not to a process. After a crash, JetStream redelivers that message, and
// whoever receives it holds the lock.

const (
	// staleLockAge is the age at which a lock is taken over even if its holder's message seems to exist.
	staleLockAge = 10 * time.Minute
	// lockRenewalAge is the age at which a lock is renewed before a request, so that it cannot become stale during it.
	lockRenewalAge = time.Minute
	// pausedWakeUpDelay is how long a wake-up suspends the lane of a paused endpoint, unless the endpoint changes.
	pausedWakeUpDelay = time.Hour
)

// errStaysInQueue ends the job of a delivery that remains at the head of its subject's queue. It is not a failure.
var errStaysInQueue = errors.New("the delivery stays in its subject's queue")

// subjectLock is the hold that a job has on the queue of a subject.
type subjectLock struct {
	*kv.Versioned[*storedpb.SubjectLock]
	// wokenAt is when the wake-up was due. The broker's clock may be ahead of this one, so that time counts as reached.
	wokenAt time.Time
	// nextWakeUp is when the queue needs its next wake-up. The zero value means at once.
	nextWakeUp time.Time
}

func (l *subjectLock) waitUntil(t time.Time) error {
	l.nextWakeUp = t
	return errStaysInQueue
}

// sortBySubject moves the job's delivery, and those behind it in the ordered lane, to the queues of their subjects.
func (d *Dispatcher) sortBySubject(j *job) error {
	var entries []queue.Entry
	err := d.retryBroker(j, func(ctx context.Context) (err error) {
		entries, err = d.Queues.AllAfter(ctx, j.position, queue.MaxSorted-1)
		return err
	})
	if err != nil {
		return fmt.Errorf("read an ordered lane: %w", err)
	}
	entries = slices.Insert(entries, 0, queue.Entry{Position: j.position, Delivery: j.queued})
	for i := range entries {
		entries[i].Delivery = j.progress.restore(entries[i].Delivery)
		if err := d.setSubjectKey(&job{queued: entries[i].Delivery}); err != nil {
			return err
		}
	}
	// A failure is not retried with the same entries, because another dispatcher may have sorted them by then.
	if j.message.AckDeadlinePassed() {
		return errRedeliver
	}
	err = d.Queues.SortBySubject(d.workCtx, entries)
	if errors.Is(err, broker.ErrConflict) {
		return errRedeliver
	}
	if err != nil {
		return fmt.Errorf("sort deliveries by subject: %w", err)
	}
	d.laneFilled(queue.EndpointLane(queue.WakeUp(j.queued)))
	return nil
}

// setSubjectKey fills in the key of a delivery that was queued without its event at hand, as a replay is.
func (d *Dispatcher) setSubjectKey(j *job) error {
	if j.queued.GetSubjectKey() != 0 {
		return nil
	}
	if err := d.loadEvent(j); err != nil && !broker.IsGone(err) {
		return err
	}
	j.queued.SubjectKey = queue.SubjectKey(j.queued, j.event)
	return nil
}

// wakeSubject processes a wake-up. Its result is that of deliver.
func (d *Dispatcher) wakeSubject(w *job) error {
	endpoint, lane := d.Registry.EndpointOfDelivery(w.tenant(), w.endpoint()), queue.EndpointLane(w.queued)
	held := endpoint != nil && endpoint.Inactive() && !endpoint.CancelsDeliveries()
	switch {
	case d.Registry.IsDeleted(w.tenant()):
		return nil
	case held && w.origin() == fromOwnLane:
		return d.suspendLane(w, endpoint, d.Broker.Now().Add(pausedWakeUpDelay))
	case w.lane == nil && !w.maybeRepeated && (held || d.lanes.anyBusy(lane)):
		// A message that may have been processed before cannot move, because it may hold the lock.
		return d.enqueueWakeUp(w, w.queued)
	}
	if w.lane != nil {
		w.lane.hadWakeUp.Store(true)
	}
	lock, err := d.lockSubject(w)
	if lock == nil || err != nil {
		return err
	}
	head, err := d.headOfSubject(w, lock)
	if err != nil {
		return err
	}
	var waiting progress
	if head != nil {
		waiting, err = d.deliverHead(head)
		if err != nil {
			return err
		}
	}
	if err := d.unlockSubject(w, lock, waiting); err != nil {
		return err
	}
	return d.leaveWakeUp(w, head, lock)
}

// lockSubject takes the lock on a wake-up's queue. It returns nil if the wake-up has nothing to do.
func (d *Dispatcher) lockSubject(w *job) (taken *subjectLock, err error) {
	// One message can be a batch of wake-ups, even for the same subject.
	holder := (w.message.Fingerprint() + 2*uint64(w.index)) | 1
	err = d.retryBroker(w, func(ctx context.Context) error {
		stored, err := d.State.SubjectLock(ctx, w.queued)
		if err != nil {
			return fmt.Errorf("read a subject's lock: %w", err)
		}
		lock, value := &subjectLock{Versioned: stored, wokenAt: time.Unix(0, w.queued.GetDue())}, stored.Value
		if value.GetHolder() == 0 {
			head, err := d.headOfSubject(w, lock)
			if err == nil && head == nil && stored.Present {
				return stored.Remove(ctx)
			}
			if err != nil || head == nil || !w.maybeRepeated && d.hasScheduledWakeUp(head) {
				return err
			}
		} else if value.GetHolder() != holder {
			abandoned, err := d.isAbandoned(ctx, value)
			if !abandoned {
				return err
			}
		}
		value.HolderLocation = w.message.Location()
		value.Holder, value.TakenAt, value.WakeAt = holder, d.Broker.Now().UnixNano(), 0
		if err := stored.Save(ctx); err != nil {
			return fmt.Errorf("lock a subject: %w", err)
		}
		taken = lock
		return nil
	})
	return taken, err
}

// isAbandoned reports whether nobody will release a lock. Its holder's message may have been lost. The lock may also
// have been released long ago: after a crash, JetStream brings back the overwritten revisions of a removed key.
func (d *Dispatcher) isAbandoned(ctx context.Context, lock *storedpb.SubjectLock) (bool, error) {
	age := d.Broker.Now().Sub(time.Unix(0, lock.GetTakenAt()))
	if age < d.Broker.AckWait() || age >= staleLockAge {
		return age >= staleLockAge, nil
	}
	queued, err := d.Queues.IsQueued(ctx, lock.GetHolderLocation())
	if err != nil {
		return false, fmt.Errorf("look for the holder of a subject's lock: %w", err)
	}
	return !queued, nil
}

// headOfSubject returns a job for the first delivery in a wake-up's queue, or nil if that is empty.
func (d *Dispatcher) headOfSubject(w *job, lock *subjectLock) (head *job, err error) {
	err = d.retryBroker(w, func(ctx context.Context) error {
		entry, err := d.Queues.After(ctx, queue.SubjectQueue(w.queued))
		if errors.Is(err, broker.ErrNotFound) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("read a subject's queue: %w", err)
		}
		waiting := progress(lock.Value.GetWaiting())
		head = &job{
			queued: waiting.restore(entry.Delivery), position: entry.Position, progress: waiting, subject: lock,
			message: w.message, lane: w.lane, fromSchedule: w.fromSchedule, dispatched: w.dispatched,
		}
		return nil
	})
	return head, err
}

// hasScheduledWakeUp reports whether the head of a queue must keep waiting for a wake-up that is already scheduled.
func (d *Dispatcher) hasScheduledWakeUp(head *job) bool {
	wakeAt := time.Unix(0, head.subject.Value.GetWakeAt())
	return wakeAt.After(d.now(head)) && head.progress.index(head.queued) == 0 && d.mustWait(head)
}

func (d *Dispatcher) mustWait(head *job) bool {
	endpoint := d.Registry.EndpointOfDelivery(head.tenant(), head.endpoint())
	return decide(d.gatherFacts(head, endpoint)).action == actionWaitInLane
}

// deliverHead processes the first delivery of a subject, and removes it if it has ended. It returns the progress that
// the lock must keep.
func (d *Dispatcher) deliverHead(head *job) (progress, error) {
	err := d.deliverOrRecover(head)
	if errors.Is(err, errStaysInQueue) {
		return slices.Concat(progress{head.queued}, head.progress.after(head.queued)), nil
	}
	if err != nil {
		return nil, err
	}
	err = d.retryBroker(head, func(ctx context.Context) error { return d.Queues.Remove(ctx, head.position) })
	if err != nil {
		return nil, fmt.Errorf("remove a delivery from its subject's queue: %w", err)
	}
	return head.progress[head.progress.index(head.queued)+1:], nil
}

func (d *Dispatcher) unlockSubject(w *job, lock *subjectLock, waiting progress) error {
	if len(waiting) == 0 {
		return d.retryBroker(w, lock.Remove)
	}
	lock.Value = &storedpb.SubjectLock{Waiting: waiting}
	if !lock.nextWakeUp.IsZero() {
		lock.Value.WakeAt = lock.nextWakeUp.UnixNano()
	}
	return d.saveLock(w, lock)
}

// renewLock makes sure that a job which has waited long for a slot still holds its lock, if it needs one.
func (d *Dispatcher) renewLock(j *job) error {
	if j.subject == nil || d.Broker.Now().Sub(time.Unix(0, j.subject.Value.GetTakenAt())) < lockRenewalAge {
		return nil
	}
	j.subject.Value.TakenAt = d.Broker.Now().UnixNano()
	return d.saveLock(j, j.subject)
}

// saveLock stores a lock that the job holds. It returns errRedeliver if the lock has been taken over.
func (d *Dispatcher) saveLock(j *job, lock *subjectLock) error {
	return d.retryBroker(j, func(ctx context.Context) error {
		err := lock.Save(ctx)
		if errors.Is(err, broker.ErrConflict) {
			return errRedeliver
		}
		return err
	})
}

// leaveWakeUp stores the next wake-up of a queue that has just been unlocked. That one also stands in for the wake-ups
// that were dropped meanwhile, which may have announced a new delivery or the cancellation of the first.
func (d *Dispatcher) leaveWakeUp(w, head *job, lock *subjectLock) error {
	if !lock.nextWakeUp.IsZero() {
		if err := d.retryBroker(w, d.Registry.Sync); err != nil {
			return fmt.Errorf("synchronise the registry: %w", err)
		}
		if d.mustWait(head) {
			next := queue.WakeUp(head.queued)
			next.Due = lock.nextWakeUp.UnixNano()
			return d.schedule(w, next)
		}
	}
	next, err := d.headOfSubject(w, lock)
	if next == nil || err != nil {
		return err
	}
	return d.wakeQueueOf(next)
}

// wakeQueueOf wakes the queue of the job's subject. Whoever receives the wake-up sees every cancellation so far.
func (d *Dispatcher) wakeQueueOf(j *job) error {
	if err := d.setSubjectKey(j); err != nil {
		return err
	}
	wakeUp := queue.WakeUp(j.queued)
	wakeUp.Revision = max(wakeUp.GetRevision(), d.Registry.Revision())
	return d.enqueueWakeUp(j, wakeUp)
}

func (d *Dispatcher) enqueueWakeUp(j *job, wakeUp *storedpb.QueuedDelivery) error {
	return d.retryBroker(j, func(ctx context.Context) error {
		lane, err := d.Queues.EnqueueWakeUp(ctx, wakeUp)
		if err != nil {
			return fmt.Errorf("wake a subject's queue: %w", err)
		}
		d.laneFilled(lane)
		return nil
	})
}
