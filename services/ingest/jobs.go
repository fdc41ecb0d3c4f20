package ingest

import (
	"context"
	"errors"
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
	// jobPage is how many deliveries a job deals with in one step.
	jobPage = 500
	// standBy is how long a job must have stood still for another replica to take it up.
	standBy = 3 * time.Second
)

// A job walks an endpoint's history, a page at a time, and saves its place by compare-and-set. Every step can be
// repeated, so nobody has to own it: a replica works on a job for as long as it is the one that moves it.
type job = kv.Versioned[*storedpb.Job]

type jobName struct {
	tenant id.UID
	id     id.ID
}

// begin stores a job on an endpoint, and has this replica start on it.
func (s *Service) begin(ctx context.Context, endpoint *registry.Endpoint, value *storedpb.Job) error {
	name := jobName{endpoint.Tenant, s.ids.New(time.Now())}
	value.Tenant, value.Endpoint = uint64(endpoint.Tenant), uint64(endpoint.UID)
	value.Progress.Id, value.Progress.TenantId, value.Progress.EndpointId = id.Replay.Format(name.id), endpoint.Spec.GetTenantId(), endpoint.Spec.GetId()
	j, err := s.State.Job(ctx, name.tenant, name.id)
	if err != nil {
		return err
	}
	j.Value = value
	if err := j.Save(ctx); err != nil {
		return err
	}
	select {
	case s.begun <- name:
	default: // It will be found like any other replica's.
	}
	return nil
}

func (s *Service) runJobs(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	var working sync.Map
	start := func(name jobName, own bool) {
		if _, already := working.LoadOrStore(name, nil); !already {
			workers.Go(func() {
				defer working.Delete(name)
				s.work(ctx, name, own)
			})
		}
	}
	look := time.NewTicker(choreEvery)
	defer look.Stop()
	for seen := uint64(0); ; {
		select {
		case name := <-s.begun:
			start(name, true)
		case <-look.C:
			for revision, value := range s.State.Jobs(ctx, seen) {
				seen = revision
				if jobID, ok := id.Replay.Parse(value.GetProgress().GetId()); ok && !value.GetProgress().GetDone() {
					start(jobName{id.UID(value.GetTenant()), jobID}, false)
				}
			}
		case <-ctx.Done():
			return
		}
	}
}

// work returns when the job is over, whoever has done it.
func (s *Service) work(ctx context.Context, name jobName, mine bool) {
	var last *storedpb.Job
	for caughtUp := false; ctx.Err() == nil; {
		j, err := s.State.Job(ctx, name.tenant, name.id)
		if err == nil && (!j.Present || j.Value.GetProgress().GetDone() || s.Registry.IsDeleted(name.tenant)) {
			return
		}
		if err == nil {
			mine, last = mine || proto.Equal(last, j.Value), proto.CloneOf(j.Value)
		}
		if err == nil && mine && !caughtUp {
			err = s.History.CatchUp(ctx)
		}
		if err == nil && mine {
			err = s.step(ctx, j)
		}
		if caughtUp = err == nil && mine; caughtUp {
			continue
		}
		if err != nil && !errors.Is(err, broker.ErrConflict) && ctx.Err() == nil {
			s.Logger.Warn("a job is waiting", "job", id.Replay.Format(name.id), "error", err)
		}
		mine = false
		broker.Sleep(ctx, standBy)
	}
}

func (s *Service) step(ctx context.Context, j *job) error {
	switch {
	case j.Value.GetCancel():
		return s.cancelPage(ctx, j)
	case !j.Value.GetCounted():
		return s.countReplay(ctx, j)
	}
	return s.replayPage(ctx, j)
}

// page is the next of a job's deliveries after one.
func (s *Service) page(ctx context.Context, j *storedpb.Job, after id.ID) ([]history.Delivery, error) {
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
	rows, err := s.History.Rows(ctx, filter, jobPage)
	if err != nil || len(rows) == jobPage {
		return rows, err
	}
	// A history that is being rebuilt also ends early.
	if err := s.History.CatchUp(ctx); err != nil {
		return nil, err
	}
	return s.History.Rows(ctx, filter, jobPage)
}

// cancelPending cancels what waits for an endpoint that has been deleted. The dispatchers would too, but only as each
// delivery falls due.
func (s *Service) cancelPending(ctx context.Context, deleted *registry.Endpoint) {
	pending := &pb.Replay{States: []pb.DeliveryState{pb.DeliveryState_DELIVERY_STATE_PENDING}}
	if err := s.begin(context.WithoutCancel(ctx), deleted, &storedpb.Job{Cancel: true, Progress: pending}); err != nil && !apierr.Is(err, apierr.KindNotFound) {
		s.Logger.Warn("a deleted endpoint's deliveries will be cancelled only as they fall due", "error", err)
	}
}

func (s *Service) cancelPage(ctx context.Context, j *job) error {
	rows, err := s.page(ctx, j.Value, id.FromBytes(j.Value.GetCursor()))
	if err != nil {
		return err
	}
	if len(rows) == 0 {
		return j.Remove(ctx)
	}
	records := make([]*storedpb.Record, len(rows))
	for i, row := range rows {
		records[i] = cancellation(row, storedpb.Reason_REASON_ENDPOINT_DELETED)
	}
	if err := s.Log.Record(ctx, id.UID(j.Value.GetTenant()), records...); err != nil {
		return err
	}
	j.Value.Cursor = rows[len(rows)-1].ID.Bytes()
	return j.Save(ctx)
}
