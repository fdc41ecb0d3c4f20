package ingest

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const maxRecoveryEndpoints = 100

// RecoverDeliveries implements pb.IngestServiceServer.
func (s *Service) RecoverDeliveries(ctx context.Context, req *pb.RecoverDeliveriesRequest) (*pb.Recovery, error) {
	tenant := auth.Tenant(ctx)
	progress, err := newRecovery(req, s.Broker.Now())
	if err != nil {
		return nil, err
	}
	if err := s.checkRecoveryEndpoints(ctx, tenant, req.GetEndpointIds()); err != nil {
		return nil, err
	}
	value := &storedpb.RecoveryJob{Tenant: uint64(tenant.UID), Progress: progress}
	if req.GetDryRun() {
		return progress, s.dryRun(ctx, value)
	}
	if !s.Broker.Upgraded() {
		return nil, apierr.Precondition("recovery needs every service to run this release: finish the upgrade first")
	}

	jobID := s.ids.New(s.Broker.Now())
	progress.Id = id.Recovery.Format(jobID)
	job, err := s.State.Recovery(ctx, tenant.UID, jobID)
	if err != nil {
		return nil, fmt.Errorf("read recovery: %w", err)
	}
	job.Value = value
	if err := job.Save(ctx); err != nil {
		return nil, fmt.Errorf("save recovery: %w", err)
	}
	select {
	case s.newRecovery <- struct{}{}:
	default:
	}
	s.recordChange(ctx, "deliveries.recovered", tenant, progress.GetId())
	return progress, nil
}

// GetRecovery implements pb.IngestServiceServer.
func (s *Service) GetRecovery(ctx context.Context, req *pb.GetRecoveryRequest) (*pb.Recovery, error) {
	jobID, ok := id.Recovery.Parse(req.GetId())
	if !ok {
		return nil, apierr.NotFound("recovery", req.GetId())
	}
	job, err := s.State.Recovery(ctx, auth.Tenant(ctx).UID, jobID)
	if err != nil {
		return nil, fmt.Errorf("read recovery: %w", err)
	}
	if !job.Present {
		return nil, apierr.NotFound("recovery", req.GetId())
	}
	return job.Value.GetProgress(), nil
}

// newRecovery validates a request, and fills in its defaults.
func newRecovery(req *pb.RecoverDeliveriesRequest, now time.Time) (*pb.Recovery, error) {
	until, err := endOfRange(req.GetFrom(), req.GetUntil(), now)
	if err != nil {
		return nil, err
	}
	states := []pb.DeliveryState{delivery.Pending, delivery.Shelved, delivery.Expired}
	for _, state := range req.GetStates() {
		if !slices.Contains(states, state) && state != delivery.Cancelled {
			return nil, apierr.Invalid("states", "must be pending, shelved, expired or cancelled, not %s: "+
				"to send an event again that has arrived, replay it", describe.Enum(state))
		}
	}
	if len(req.GetStates()) > 0 {
		states = slices.Compact(slices.Sorted(slices.Values(req.GetStates())))
	}
	return &pb.Recovery{
		TenantId: req.GetTenantId(), From: req.GetFrom(), Until: until, EndpointIds: req.GetEndpointIds(), States: states,
		CreatedAt: timestamppb.New(now),
	}, nil
}

// checkRecoveryEndpoints rejects an unknown endpoint, since a mistyped id would otherwise look like nothing to recover.
func (s *Service) checkRecoveryEndpoints(ctx context.Context, tenant *registry.Tenant, endpointIDs []string) error {
	if len(endpointIDs) > maxRecoveryEndpoints {
		return apierr.TooLarge("endpoint_ids", "100 endpoints; leave it out to recover all endpoints")
	}
	if err := s.Registry.Sync(ctx); err != nil {
		return err
	}
	tenants := []*registry.Tenant{tenant}
	if tenant.IsSystem() && len(endpointIDs) > 0 {
		tenants = s.Registry.Tenants()
	}
	for _, endpointID := range endpointIDs {
		owns := func(t *registry.Tenant) bool { return s.Registry.Endpoint(t.UID, endpointID) != nil }
		if !slices.ContainsFunc(tenants, owns) {
			return apierr.NotFound("endpoint", endpointID)
		}
	}
	return nil
}

// dryRun counts the deliveries that the job would select, and those of them that it would skip.
func (s *Service) dryRun(ctx context.Context, job *storedpb.RecoveryJob) error {
	if err := s.History.CatchUp(ctx); err != nil {
		return err
	}
	progress, filter := job.GetProgress(), recoveryFilter(job)
	for !progress.GetDone() {
		rows, err := s.History.Rows(ctx, filter, recoveryPageSize)
		if err != nil {
			return fmt.Errorf("list deliveries to recover: %w", err)
		}
		_, skipped, err := s.recoverable(ctx, filter, rows)
		if err != nil {
			return err
		}
		progress.Matched, progress.Skipped = progress.GetMatched()+int64(len(rows)), progress.GetSkipped()+skipped
		progress.Done = len(rows) < recoveryPageSize
		if len(rows) > 0 {
			filter.After = rows[len(rows)-1].ID
		}
	}
	return nil
}

// recoveryFilter selects the job's deliveries after its cursor, newest first while they are being counted, and oldest
// first afterwards.
func recoveryFilter(job *storedpb.RecoveryJob) history.Filter {
	progress := job.GetProgress()
	filter := history.Filter{
		Tenant: id.UID(job.GetTenant()), EndpointIDs: progress.GetEndpointIds(), States: progress.GetStates(),
		Until: progress.GetUntil().AsTime(), OldestFirst: job.GetCounted(), After: id.FromBytes(job.GetCursor()),
	}
	if progress.GetFrom() != nil {
		filter.From = progress.GetFrom().AsTime()
	}
	return filter
}

// candidate is a delivery that can be recovered.
type candidate struct {
	history.Delivery
	eventSeq uint64
	ordered  bool
}

// recoverable returns those of the rows that can be recovered, by tenant and in order, and the number of the others.
// The rows were selected by filter.
func (s *Service) recoverable(
	ctx context.Context, filter history.Filter, rows []history.Delivery,
) (byTenant map[id.UID][]candidate, skipped int64, err error) {
	rowsByTenant, byTenant, now := map[id.UID][]history.Delivery{}, map[id.UID][]candidate{}, s.Broker.Now()
	for _, row := range rows {
		rowsByTenant[row.Tenant] = append(rowsByTenant[row.Tenant], row)
	}
	for tenant, rows := range rowsByTenant {
		locations, err := s.History.EventLocations(ctx, tenant, rows)
		if err != nil {
			return nil, 0, fmt.Errorf("locate events: %w", err)
		}
		if err := s.removeErased(ctx, locations); err != nil {
			return nil, 0, fmt.Errorf("look for erased payloads: %w", err)
		}
		duplicate, err := s.duplicateRows(ctx, tenant, filter, rows)
		if err != nil {
			return nil, 0, fmt.Errorf("look for other deliveries of the events: %w", err)
		}
		for _, row := range rows {
			endpoint := s.Registry.EndpointOfDelivery(tenant, row.Endpoint)
			location, stored := locations[row.Event]
			tooOld := now.Sub(row.Event.Time()) >= s.retention().Usable()
			if endpoint == nil || !stored || tooOld || row.DeliverAt > now.UnixNano() || duplicate[row.ID] {
				skipped++
				continue
			}
			byTenant[tenant] = append(byTenant[tenant], candidate{row, location.Seq, endpoint.Policy.Ordered})
		}
	}
	return byTenant, skipped, nil
}

// duplicateRows returns the rows that must not be recovered, because a replay has given their event a second delivery
// to the same endpoint. Deliveries of one event have different ids, so the receiver could not drop the duplicates.
// Pending rows are never included, since they will be sent in any case.
func (s *Service) duplicateRows(
	ctx context.Context, tenant id.UID, filter history.Filter, rows []history.Delivery,
) (map[id.ID]bool, error) {
	ended := slices.DeleteFunc(slices.Clone(rows), func(row history.Delivery) bool {
		return row.State() == delivery.Pending
	})
	replayed, err := s.History.ReplayedEvents(ctx, tenant, ended)
	if err != nil {
		return nil, err
	}
	duplicate := map[id.ID]bool{}
	for _, row := range ended {
		if !replayed[row.Event] {
			continue
		}
		siblings, err := s.History.Rows(ctx,
			history.Filter{Tenant: tenant, Endpoint: row.Endpoint, Event: row.Event}, math.MaxInt32)
		if err != nil {
			return nil, err
		}
		duplicate[row.ID] = row.ID != chooseSibling(siblings, filter)
	}
	return duplicate, nil
}

// chooseSibling returns the one to recover among all deliveries of an event to an endpoint: the oldest that the filter
// selects and that was created after the event last arrived. It returns the zero id if there is none, or if one of the
// deliveries is pending.
func chooseSibling(newestFirst []history.Delivery, filter history.Filter) id.ID {
	var arrived int64
	for _, d := range newestFirst {
		if d.State() == delivery.Pending {
			return id.ID{}
		}
		if d.State() == delivery.Delivered {
			arrived = max(arrived, d.Last.Time, d.ID.Time().UnixNano())
		}
	}
	for _, d := range slices.Backward(newestFirst) {
		created := d.ID.Time()
		if slices.Contains(filter.States, d.State()) && !created.Before(filter.From) && created.UnixNano() > arrived {
			return d.ID
		}
	}
	return id.ID{}
}

// removeErased removes the events whose payload has been erased. It has to read the events for that, because an upload
// can be erased through another event that shares it.
func (s *Service) removeErased(ctx context.Context, locations map[id.ID]history.Event) error {
	if !s.Registry.HasErasures() {
		return nil
	}
	var mu sync.Mutex
	readers, ctx := errgroup.WithContext(ctx)
	readers.SetLimit(8)
	for _, location := range slices.Collect(maps.Values(locations)) {
		readers.Go(func() error {
			entry, err := s.Log.Entry(ctx, location.Seq)
			gone := errors.Is(err, broker.ErrNotFound) || errors.Is(err, broker.ErrUnreadable) ||
				errors.Is(err, broker.ErrTenantDeleted)
			if err != nil && !gone {
				return err
			}
			if gone || s.Registry.ErasedAt(entry.Value.GetEvent()) != 0 {
				mu.Lock()
				defer mu.Unlock()
				delete(locations, location.ID)
			}
			return nil
		})
	}
	return readers.Wait()
}
