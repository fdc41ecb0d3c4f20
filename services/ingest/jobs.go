package ingest

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// jobPageSize is the number of deliveries that a job processes in one step.
	jobPageSize = 500
	// jobTakeoverDelay is how long a job must make no progress before another replica takes it over.
	jobTakeoverDelay = 3 * time.Second
)

// A job goes through an endpoint's deliveries one page at a time, to replay or cancel them, and saves its cursor by
// compare-and-set. Every step is idempotent, so a job needs no owner or lock: a replica keeps working on it for as long
// as its own saves succeed.
type job = kv.Versioned[*storedpb.Job]

// A jobKey identifies a job.
type jobKey struct {
	tenant id.UID
	id     id.ID
}

// createJob stores a new job for an endpoint and asks this replica to start it.
func (s *Service) createJob(ctx context.Context, endpoint *registry.Endpoint, value *storedpb.Job) error {
	key := jobKey{endpoint.Tenant, s.ids.New(s.Broker.Now())}
	value.Tenant, value.Endpoint = uint64(endpoint.Tenant), uint64(endpoint.UID)
	value.Progress.Id = id.Replay.Format(key.id)
	value.Progress.TenantId, value.Progress.EndpointId = endpoint.Spec.GetTenantId(), endpoint.Spec.GetId()
	j, err := s.State.Job(ctx, key.tenant, key.id)
	if err != nil {
		return fmt.Errorf("read job: %w", err)
	}
	j.Value = value
	if err := j.Save(ctx); err != nil {
		return fmt.Errorf("save job: %w", err)
	}
	select {
	case s.newJobs <- key:
	default: // The channel is full. The periodic scan will find the job.
	}
	return nil
}

// runJobs starts one goroutine for each unfinished job, whichever replica created it, until ctx is cancelled.
func (s *Service) runJobs(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	var running sync.Map
	start := func(key jobKey, active bool) {
		_, already := running.LoadOrStore(key, nil)
		if !already {
			workers.Go(func() {
				defer running.Delete(key)
				s.runJob(ctx, key, active)
			})
		}
	}
	ticker := time.NewTicker(maintenanceInterval)
	defer ticker.Stop()
	incarnation := s.State.LastState().Incarnation
	for seen := uint64(0); ; {
		select {
		case key := <-s.newJobs:
			start(key, true)
		case <-incarnation.Done(): // STATE has been recreated or restored, so its revisions start again.
			incarnation, seen = s.State.LastState().Incarnation, 0
		case <-ticker.C:
			for revision, value := range s.State.Jobs(ctx, seen) {
				seen = revision
				if jobID, ok := id.Replay.Parse(value.GetProgress().GetId()); ok && !value.GetProgress().GetDone() {
					start(jobKey{id.UID(value.GetTenant()), jobID}, false)
				}
			}
		case <-ctx.Done():
			return
		}
	}
}

// runJob returns when the job is finished, whichever replica finished it. If active is false, this replica only watches
// the job, and takes it over once it has not changed for jobTakeoverDelay.
func (s *Service) runJob(ctx context.Context, key jobKey, active bool) {
	var last *storedpb.Job
	for caughtUp := false; ctx.Err() == nil; {
		j, err := s.State.Job(ctx, key.tenant, key.id)
		if err == nil && (!j.Present || j.Value.GetProgress().GetDone() || s.Registry.IsDeleted(key.tenant)) {
			return
		}
		if err == nil {
			active, last = active || proto.Equal(last, j.Value), proto.CloneOf(j.Value)
		}
		if err == nil && active {
			err = s.step(ctx, j, !caughtUp)
		}
		caughtUp = err == nil && active
		if caughtUp {
			continue
		}
		if err != nil && !errors.Is(err, broker.ErrConflict) && ctx.Err() == nil {
			s.Logger.Warn("a job step failed and will be retried", "job", id.Replay.Format(key.id),
				"tenant", last.GetProgress().GetTenantId(), "endpoint", last.GetProgress().GetEndpointId(), "error", err)
		}
		active = false
		broker.Sleep(ctx, jobTakeoverDelay)
	}
}

// step runs the next step of a job, after waiting for the history if catchUp is set. A panic is returned as an error,
// so the step is retried after the usual delay and other jobs are unaffected.
func (s *Service) step(ctx context.Context, j *job, catchUp bool) (err error) {
	defer func() {
		if value := recover(); value != nil {
			progress := j.Value.GetProgress()
			s.reportPanic(value, "job", progress.GetId(), "tenant", progress.GetTenantId(),
				"endpoint", progress.GetEndpointId())
			err = fmt.Errorf("panic: %v", value)
		}
	}()
	if catchUp {
		if err := s.History.CatchUp(ctx); err != nil {
			return fmt.Errorf("wait for history: %w", err)
		}
	}
	switch {
	case j.Value.GetCancel():
		return s.cancelPage(ctx, j)
	case !j.Value.GetCounted():
		return s.countReplay(ctx, j)
	}
	return s.replayPage(ctx, j)
}

// nextPage returns the next page of the job's deliveries, starting after the given id.
func (s *Service) nextPage(ctx context.Context, j *storedpb.Job, after id.ID) ([]history.Delivery, error) {
	progress := j.GetProgress()
	filter := history.Filter{
		Tenant: id.UID(j.GetTenant()), Endpoint: id.UID(j.GetEndpoint()), EndpointIDs: []string{progress.GetEndpointId()},
		States: progress.GetStates(), OldestFirst: true, After: after,
	}
	if progress.GetFrom() != nil {
		filter.From = progress.GetFrom().AsTime()
	}
	if progress.GetUntil() != nil {
		filter.Until = progress.GetUntil().AsTime()
	}
	rows, err := s.History.Rows(ctx, filter, jobPageSize)
	if err != nil || len(rows) == jobPageSize {
		return rows, err
	}
	// A short page can also mean that the history is being rebuilt, so let it catch up and read again.
	if err := s.History.CatchUp(ctx); err != nil {
		return nil, fmt.Errorf("wait for history: %w", err)
	}
	return s.History.Rows(ctx, filter, jobPageSize)
}

// cancelPending starts a job that cancels the pending deliveries of a deleted endpoint. Without it, the dispatchers
// would cancel each delivery only when it becomes due.
func (s *Service) cancelPending(ctx context.Context, deleted *registry.Endpoint) {
	pending := &pb.Replay{States: []pb.DeliveryState{pb.DeliveryState_DELIVERY_STATE_PENDING}}
	err := s.createJob(context.WithoutCancel(ctx), deleted, &storedpb.Job{Cancel: true, Progress: pending})
	if err != nil && !apierr.Is(err, apierr.KindNotFound) {
		s.Logger.Warn("a deleted endpoint's deliveries will be cancelled only when they become due",
			"tenant", deleted.Spec.GetTenantId(), "endpoint", deleted.Spec.GetId(), "error", err)
	}
}

// cancelPage cancels one page of deliveries, or removes the job if none are left.
func (s *Service) cancelPage(ctx context.Context, j *job) error {
	rows, err := s.nextPage(ctx, j.Value, id.FromBytes(j.Value.GetCursor()))
	if err != nil {
		return fmt.Errorf("list deliveries to cancel: %w", err)
	}
	if len(rows) == 0 {
		return j.Remove(ctx)
	}
	records := make([]*storedpb.Record, len(rows))
	for i, row := range rows {
		records[i] = s.cancellation(row, storedpb.Reason_REASON_ENDPOINT_DELETED)
	}
	if err := s.Log.Record(ctx, id.UID(j.Value.GetTenant()), records...); err != nil {
		return fmt.Errorf("record cancellations: %w", err)
	}
	j.Value.Cursor = rows[len(rows)-1].ID.Bytes()
	return j.Save(ctx)
}
