package ingest

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// recoveryPageSize is the number of deliveries that a recovery processes in one step.
	recoveryPageSize = 4000
	// dueSoon is how close to its due time a pending delivery counts as being on its way already. Replacing its queue
	// entry could race with the dispatcher that is sending it, so that entry is kept.
	dueSoon = 3 * time.Second
)

// A recoveryJob has two phases, which both go through its deliveries a page at a time and save a cursor. The first
// counts them. The second gives them their fresh retry plan, and queues them.
type recoveryJob = kv.Versioned[*storedpb.RecoveryJob]

// runRecoveries advances all unfinished recoveries in turn, one step each, until ctx ends. Only one replica may run it
// at a time. A step that is repeated, or made by a second recovery, finds the deliveries due, and does not queue them
// again.
func (s *Service) runRecoveries(ctx context.Context) {
	unfinished := map[jobKey]bool{}
	incarnation := s.State.LastState().Incarnation
	for seen := uint64(0); ctx.Err() == nil; {
		if current := s.State.LastState().Incarnation; current != incarnation {
			incarnation, seen = current, 0 // STATE has been recreated or restored, so its revisions start again.
		}
		for revision, value := range s.State.Recoveries(ctx, seen) {
			seen = revision
			if jobID, ok := id.Recovery.Parse(value.GetProgress().GetId()); ok && !value.GetProgress().GetDone() {
				unfinished[jobKey{id.UID(value.GetTenant()), jobID}] = true
			}
		}
		progressed := false
		for key := range unfinished {
			s.runTask(ctx, func(ctx context.Context) {
				done, err := s.recoveryStep(ctx, key)
				if err != nil && ctx.Err() == nil {
					s.Logger.Warn("a step of a recovery failed and will be retried",
						"recovery", id.Recovery.Format(key.id), "error", err)
				}
				if done {
					delete(unfinished, key)
				}
				progressed = progressed || err == nil
			})
		}
		if !progressed {
			select {
			case <-s.newRecovery:
			case <-time.After(maintenanceInterval):
			case <-ctx.Done():
			}
		}
	}
}

func (s *Service) recoveryStep(ctx context.Context, key jobKey) (done bool, err error) {
	job, err := s.State.Recovery(ctx, key.tenant, key.id)
	if err != nil {
		return false, fmt.Errorf("read recovery: %w", err)
	}
	if !job.Present || job.Value.GetProgress().GetDone() || s.Registry.IsDeleted(key.tenant) {
		return true, nil
	}
	s.requeueing.Lock()
	defer s.requeueing.Unlock()
	if err := cmp.Or(s.History.CatchUp(ctx), s.Registry.Sync(ctx)); err != nil {
		return false, err
	}
	rows, err := s.History.Rows(ctx, recoveryFilter(job.Value), recoveryPageSize)
	if err != nil {
		return false, fmt.Errorf("list deliveries to recover: %w", err)
	}
	if len(rows) > 0 {
		job.Value.Cursor = rows[len(rows)-1].ID.Bytes()
	}
	if job.Value.GetCounted() {
		err = s.recoverPage(ctx, job, rows)
	} else {
		err = s.countPage(ctx, job, rows)
	}
	if err != nil {
		return false, err
	}
	if err := job.Save(ctx); err != nil {
		return false, fmt.Errorf("save recovery: %w", err)
	}
	return job.Value.GetProgress().GetDone(), nil
}

// countPage is a step of the first phase. It also takes the pending deliveries of ordered endpoints out of their lanes,
// newest first, so that none of them can overtake an older delivery that the second phase has yet to queue.
func (s *Service) countPage(ctx context.Context, job *recoveryJob, rows []history.Delivery) error {
	job.Value.Count += int64(len(rows))
	if len(rows) < recoveryPageSize {
		job.Value.Progress.Matched, job.Value.Counted, job.Value.Cursor = job.Value.GetCount(), true, nil
	}
	waiting := slices.DeleteFunc(rows, func(row history.Delivery) bool {
		endpoint := s.Registry.EndpointByUID(row.Endpoint)
		return row.State() != delivery.Pending || endpoint == nil || !endpoint.Policy.Ordered
	})
	byTenant, _, err := s.recoverable(ctx, recoveryFilter(job.Value), waiting)
	if err != nil || len(byTenant) == 0 {
		return err
	}
	candidates := slices.Concat(slices.Collect(maps.Values(byTenant))...)
	if _, err := s.Registry.StartGeneration(ctx, 0, idsOf(candidates)...); err != nil {
		return fmt.Errorf("start a generation: %w", err)
	}
	return nil
}

// recoverPage is a step of the second phase.
func (s *Service) recoverPage(ctx context.Context, job *recoveryJob, rows []history.Delivery) error {
	byTenant, skipped, err := s.recoverable(ctx, recoveryFilter(job.Value), rows)
	if err != nil {
		return err
	}
	changes, now := map[registry.PlanChange][]candidate{}, s.Broker.Now()
	for _, candidates := range byTenant {
		for _, c := range candidates {
			change := planChangeFor(c, now)
			changes[change] = append(changes[change], c)
		}
	}
	plans := map[registry.PlanChange]uint64{}
	for change, candidates := range changes {
		plans[change], err = s.Registry.StartPlan(ctx, change, idsOf(candidates))
		if err != nil {
			return fmt.Errorf("start a retry plan: %w", err)
		}
	}
	tenants, ctx := errgroup.WithContext(ctx)
	tenants.SetLimit(16)
	for tenant, candidates := range byTenant {
		tenants.Go(func() error { return s.queueRecovered(ctx, tenant, candidates, plans, now) })
	}
	if err := tenants.Wait(); err != nil {
		return err
	}

	progress := job.Value.GetProgress()
	progress.Queued, progress.Skipped = progress.GetQueued()+int64(len(rows))-skipped, progress.GetSkipped()+skipped
	progress.Done = len(rows) < recoveryPageSize
	// Deliveries may have changed state since they were counted.
	if processed := progress.GetQueued() + progress.GetSkipped(); progress.GetDone() || processed > progress.GetMatched() {
		progress.Matched = processed
	}
	return nil
}

// planChangeFor returns what becomes of a delivery's existing queue entry and cancellation.
func planChangeFor(c candidate, now time.Time) registry.PlanChange {
	switch {
	case c.State() == delivery.Cancelled:
		return registry.Uncancel
	case c.State() == delivery.Pending && !c.ordered && c.NextAttempt() < now.Add(dueSoon).UnixNano():
		return registry.KeepEntries
	}
	return registry.ReplaceEntries
}

// queueRecovered stores the new queue entries of one tenant's deliveries, and then the records that make them pending.
// In the other order, a repeated step would take them for being on their way, although they have no entry.
func (s *Service) queueRecovered(
	ctx context.Context, tenant id.UID, candidates []candidate, plans map[registry.PlanChange]uint64, now time.Time,
) error {
	var entries []*storedpb.QueuedDelivery
	var records []*storedpb.Record
	for _, c := range candidates {
		change := planChangeFor(c, now)
		if change == registry.KeepEntries {
			continue
		}
		entry := s.queuedDelivery(c.Delivery, c.ID, c.eventSeq, pb.Trigger_TRIGGER_RECOVERY)
		entry.Generation, entry.Ordered, entry.Due = plans[change], c.ordered, now.UnixNano()
		entries = append(entries, entry)
		// The early time lets the record of any attempt of the new plan supersede this one, whatever the clocks say.
		records = append(records, &storedpb.Record{
			Delivery: c.ID.Bytes(), Time: c.ID.Time().UnixNano(), State: delivery.Pending,
			NextAttemptAt: now.UnixNano(), Plan: plans[change],
		})
	}
	if len(entries) == 0 {
		return nil
	}
	if err := s.enqueueEntries(ctx, tenant, entries); err != nil {
		return err
	}
	if err := s.Log.Record(ctx, tenant, records...); err != nil {
		return fmt.Errorf("record recovered deliveries: %w", err)
	}
	return nil
}

func idsOf(candidates []candidate) []id.ID {
	ids := make([]id.ID, len(candidates))
	for i, c := range candidates {
		ids[i] = c.ID
	}
	return ids
}
