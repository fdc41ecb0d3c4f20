package ingest

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/sync/semaphore"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// The reconciler pauses for passCostFactor times as long as its last scan took, within these bounds. A large backlog
	// therefore costs little CPU, and a small one is checked often.
	minPassInterval, maxPassInterval = 2 * time.Second, 30 * time.Second
	passCostFactor                   = 30

	reconcilePageSize = 2000
	// maxSuspects limits how many deliveries one pass holds in memory. If there are more, the next pass follows at once.
	maxSuspects = 100_000
	// drainTimeout is longer than the longest request, which is what a message that is in flight waits for.
	drainTimeout = delivery.MaxTimeout + 10*time.Second
	// maxConcurrentChecks limits how many scopes are checked against the broker at once.
	maxConcurrentChecks = 8
	// expiryGrace gives the dispatcher the first chance to expire a delivery.
	expiryGrace = 2 * time.Second
)

// The sources of the generations that the reconciler starts. See registry.Generation.
const (
	sourceLost uint64 = iota + 1
	sourceExpired
)

// reconciler compares the pending deliveries in the history with the queues, and repairs two kinds of difference:
//
//   - A delivery is overdue, and no queue can be holding it. Its entry was lost, for example with a stream that was
//     truncated. The reconciler queues it again.
//   - A delivery is past its deadline, but its entry has not reached a dispatcher, for example because it is deep in a
//     lane. The reconciler queues an entry that a dispatcher will see at once, and expire.
//
// In both cases it starts a new generation, so an old entry that does still exist is discarded instead of sent.
type reconciler struct {
	*Service
	repaired *prometheus.CounterVec
	// marks holds, for each scope with overdue deliveries, the end of the queues when those were first seen. Until the
	// dispatchers have fetched that far, the deliveries are simply waiting in a backlog.
	marks map[queue.Scope]queue.Mark
	// woken holds when the queue of a subject was last woken on behalf of each delivery.
	woken map[id.ID]time.Time

	// Overdue deliveries are checked in the background, because a check may have to wait for requests in flight.
	checks     sync.WaitGroup
	checking   sync.Map // The set of queue.Scope values that are being checked.
	checkSlots *semaphore.Weighted
}

func newReconciler(s *Service) *reconciler {
	r := &reconciler{
		Service: s, marks: map[queue.Scope]queue.Mark{}, woken: map[id.ID]time.Time{},
		checkSlots: semaphore.NewWeighted(maxConcurrentChecks),
		repaired: promauto.With(s.Metrics).NewCounterVec(prometheus.CounterOpts{
			Name: "ringback_reconciled_total",
			Help: "Deliveries that the reconciler queued again, by reason: lost (no queue entry) or expired.",
		}, []string{"reason"}),
	}
	r.repaired.WithLabelValues("lost")
	r.repaired.WithLabelValues("expired")
	return r
}

// run reconciles until ctx ends. Only one replica may run it at a time.
func (r *reconciler) run(ctx context.Context) {
	defer r.checks.Wait()
	var lastError string
	for interval := time.Duration(0); broker.Sleep(ctx, interval); {
		interval = maxPassInterval // This stays if the pass panics.
		r.runTask(ctx, func(ctx context.Context) {
			var err error
			interval, err = r.pass(ctx)
			if err == nil {
				lastError = "" // If the same error comes back, it is logged again.
			} else if ctx.Err() == nil && err.Error() != lastError {
				lastError = err.Error()
				r.Logger.Warn("cannot check the pending deliveries against the queues", "error", err)
			}
		})
	}
}

// pass scans all pending deliveries once, repairs what it finds, and returns how long to wait before the next pass.
func (r *reconciler) pass(ctx context.Context) (time.Duration, error) {
	started := time.Now()
	found, err := r.scan(ctx)
	interval := min(max(passCostFactor*time.Since(started), minPassInterval), maxPassInterval)
	if err != nil {
		return interval, err
	}
	if found.count >= maxSuspects || len(found.asleep.scheduled) == maxWakeUpsPerPass {
		interval = minPassInterval
	}
	r.wakeSubjects(ctx, found.asleep)
	for tenant, rows := range found.expired {
		if err := r.expire(ctx, tenant, rows); err != nil {
			return interval, fmt.Errorf("expire deliveries: %w", err)
		}
	}
	for scope, rows := range found.overdue {
		r.checking.Store(scope, nil)
		r.checks.Go(func() {
			defer r.checking.Delete(scope)
			r.runTask(ctx, func(ctx context.Context) {
				if err := r.requeueLost(ctx, scope, rows); err != nil && ctx.Err() == nil {
					r.Logger.Warn("cannot check overdue deliveries", "tenant", r.tenantID(scope.Tenant), "error", err)
				}
			})
		})
	}
	return interval, nil
}

// suspects are the deliveries that a scan found. The scan reads the history without waiting for it to catch
// up, so each of them must be checked again.
type suspects struct {
	expired map[id.UID][]history.Delivery // By tenant.
	overdue map[queue.Scope][]history.Delivery
	count   int
	asleep  sleepers
}

func (r *reconciler) scan(ctx context.Context) (suspects, error) {
	found := suspects{expired: map[id.UID][]history.Delivery{}, overdue: map[queue.Scope][]history.Delivery{}}
	filter := history.Filter{Tenant: id.System, States: []pb.DeliveryState{delivery.Pending}, OldestFirst: true}
	lanes := sync.OnceValues(func() (*laneCheck, error) { return r.checkLanes(ctx) })
	fetched := map[queue.Scope]bool{}
	// The grace allows for a dispatcher that has crashed, whose messages come back after the ack wait.
	overdueBefore := r.Broker.Now().Add(-2 * r.Broker.AckWait()).UnixNano()
	for more := true; more && found.count < maxSuspects; {
		rows, err := r.History.Rows(ctx, filter, reconcilePageSize)
		if err != nil {
			return found, fmt.Errorf("list pending deliveries: %w", err)
		}
		for _, row := range rows {
			filter.After = row.ID
			if r.needsExpiry(row) {
				found.expired[row.Tenant] = append(found.expired[row.Tenant], row)
				found.count++
				continue
			}
			if row.NextAttempt() >= overdueBefore || r.Registry.IsDeleted(row.Tenant) {
				continue
			}
			occupied, err := lanes()
			if err != nil {
				return found, err
			}
			where := occupied.find(ctx, row)
			if _, recent := r.woken[row.ID]; where == inSubjectQueue && !recent {
				found.asleep.add(row)
			}
			if where != inNoLane {
				continue
			}
			untried := row.Attempts == 0 || row.Last.Trigger == pb.Trigger_TRIGGER_MANUAL
			scope := queue.Scope{Tenant: row.Tenant, FirstAttempts: untried}
			if _, known := fetched[scope]; !known {
				fetched[scope], err = r.backlogFetched(ctx, scope)
				if err != nil {
					return found, err
				}
			}
			if fetched[scope] {
				found.overdue[scope] = append(found.overdue[scope], row)
				found.count++
			}
		}
		more = len(rows) == reconcilePageSize
	}
	maps.DeleteFunc(r.marks, func(scope queue.Scope, _ queue.Mark) bool {
		done, overdue := fetched[scope]
		return done || !overdue
	})
	return found, nil
}

// backlogFetched reports whether the dispatchers have fetched everything up to the scope's mark. The first call sets
// that mark. It returns false while an earlier check of the scope is still running.
func (r *reconciler) backlogFetched(ctx context.Context, scope queue.Scope) (bool, error) {
	if _, busy := r.checking.Load(scope); busy {
		return false, nil
	}
	mark, found := r.marks[scope]
	if !found {
		var err error
		mark, err = r.Queues.Mark(ctx)
		if err != nil {
			return false, fmt.Errorf("read the end of the queues: %w", err)
		}
		r.marks[scope] = mark
	}
	return r.Queues.Fetched(ctx, mark, scope)
}

// needsExpiry reports whether a pending delivery is past its deadline, and has not been queued for expiry yet. The same
// goes for a recovered delivery whose payload was erased, because the erasure ends only the original plan.
func (r *reconciler) needsExpiry(row history.Delivery) bool {
	endpoint := r.Registry.EndpointOfDelivery(row.Tenant, row.Endpoint)
	if endpoint == nil {
		return false
	}
	grace := expiryGrace
	if !endpoint.Inactive() && !endpoint.Spec.GetPolling() {
		grace += endpoint.Policy.Timeout // An attempt that began just before the deadline may still succeed.
	}
	deadline := r.Registry.Deadline(endpoint, row.ID, row.Event, row.DeliverAt)
	ended := r.Broker.Now().Sub(deadline) > grace || row.Plan != 0 && r.Registry.IsCancelled(row.Event)
	return ended && r.Registry.GenerationOf(row.ID).Source != sourceExpired
}
