package ingest

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// ReplayDeliveries implements pb.IngestServiceServer.
func (s *Service) ReplayDeliveries(ctx context.Context, req *pb.ReplayDeliveriesRequest) (*pb.Replay, error) {
	endpoint, err := s.endpoint(ctx, req.GetId())
	if err != nil {
		return nil, err
	}
	replay, err := newReplay(req, time.Now())
	if err != nil {
		return nil, err
	}
	return replay, s.createJob(ctx, endpoint, &storedpb.Job{Progress: replay})
}

func newReplay(req *pb.ReplayDeliveriesRequest, now time.Time) (*pb.Replay, error) {
	_, fromErr := publish.Nanos("from", req.GetFrom())
	_, untilErr := publish.Nanos("until", req.GetUntil())
	if err := cmp.Or(fromErr, untilErr); err != nil {
		return nil, err
	}
	replay := &pb.Replay{From: req.GetFrom(), Until: req.GetUntil(), CreatedAt: timestamppb.New(now)}
	// The time range must end before the replay's own deliveries are created, or it would replay them too.
	latest := now.Truncate(time.Millisecond).Add(time.Millisecond)
	if replay.GetUntil() == nil || replay.GetUntil().AsTime().After(latest) {
		replay.Until = timestamppb.New(latest)
	}
	if replay.GetFrom() != nil && !replay.GetFrom().AsTime().Before(replay.GetUntil().AsTime()) {
		return nil, apierr.Invalid("from", "must be in the past, and before until")
	}
	for _, state := range req.GetStates() {
		if _, known := pb.DeliveryState_name[int32(state)]; !known || state == pb.DeliveryState_DELIVERY_STATE_UNSPECIFIED {
			return nil, apierr.Invalid("states", "%v is not a state", state)
		}
	}
	replay.States = slices.Compact(slices.Sorted(slices.Values(req.GetStates())))
	if len(replay.GetStates()) == 0 {
		replay.States = []pb.DeliveryState{delivery.Shelved, delivery.Expired}
	}
	return replay, nil
}

// GetReplay implements pb.IngestServiceServer.
func (s *Service) GetReplay(ctx context.Context, req *pb.GetReplayRequest) (*pb.Replay, error) {
	jobID, ok := id.Replay.Parse(req.GetId())
	if !ok {
		return nil, apierr.NotFound("replay", req.GetId())
	}
	j, err := s.State.Job(ctx, auth.Tenant(ctx).UID, jobID)
	if err != nil {
		return nil, fmt.Errorf("read replay: %w", err)
	}
	if !j.Present || j.Value.GetCancel() {
		return nil, apierr.NotFound("replay", req.GetId())
	}
	return j.Value.GetProgress(), nil
}

// countReplay is the first step of a replay. It counts the matching deliveries, so that progress can be reported.
func (s *Service) countReplay(ctx context.Context, j *job) error {
	for after, more := (id.ID{}), true; more; {
		rows, err := s.nextPage(ctx, j.Value, after)
		if err != nil {
			return fmt.Errorf("count deliveries to replay: %w", err)
		}
		j.Value.Progress.Total += int64(len(rows))
		if len(rows) == jobPageSize {
			after = rows[len(rows)-1].ID
		} else {
			more = false
		}
	}
	j.Value.Counted = true
	return j.Save(ctx)
}

// replayPage replays one page of deliveries, or marks the job as done if none are left or the endpoint is deleted.
func (s *Service) replayPage(ctx context.Context, j *job) error {
	progress := j.Value.GetProgress()
	rows, err := s.nextPage(ctx, j.Value, id.FromBytes(j.Value.GetCursor()))
	if err := cmp.Or(err, s.Registry.Sync(ctx)); err != nil {
		return fmt.Errorf("list deliveries to replay: %w", err)
	}
	endpoint := s.Registry.EndpointByUID(id.UID(j.Value.GetEndpoint()))
	progress.Done = len(rows) == 0 || endpoint == nil
	if progress.GetDone() {
		// Correct the total, because deliveries may have changed state since they were counted.
		progress.Total = progress.GetReplayed() + progress.GetSkipped()
		return j.Save(ctx)
	}
	page, err := s.newPage(ctx, endpoint, rows, progress.GetUntil().AsTime())
	if err != nil {
		return err
	}
	// The NUL byte keeps this key distinct from callers' idempotency keys, which cannot contain control characters.
	key := fmt.Sprintf("\x00%s/%x", progress.GetId(), j.Value.GetCursor())
	page, err = s.storePage(ctx, endpoint.Tenant, key, page)
	if err != nil {
		return fmt.Errorf("store replay page: %w", err)
	}
	j.Value.Cursor = page.GetCursor()
	progress.Replayed += int64(len(page.GetTickets()))
	progress.Skipped += page.GetSkipped()
	progress.Total = max(progress.GetTotal(), progress.GetReplayed()+progress.GetSkipped())
	return j.Save(ctx)
}

// newPage builds a replay page with a new delivery for each row whose event can still be sent. The new deliveries are
// dated after notBefore.
func (s *Service) newPage(
	ctx context.Context, endpoint *registry.Endpoint, rows []history.Delivery, notBefore time.Time,
) (*storedpb.ReplayPage, error) {
	locations, err := s.History.EventLocations(ctx, endpoint.Tenant, rows)
	if err != nil {
		return nil, fmt.Errorf("locate events: %w", err)
	}
	now := slices.MaxFunc([]time.Time{time.Now(), notBefore.Add(time.Millisecond)}, time.Time.Compare)
	page := &storedpb.ReplayPage{EndpointId: endpoint.Spec.GetId(), Cursor: rows[len(rows)-1].ID.Bytes()}
	ids := s.ids.Series(now, len(rows))
	for i, row := range rows {
		location, stored := locations[row.Event]
		if !stored || s.Registry.IsCancelled(row.Event) || now.Sub(row.Event.Time()) >= s.retention().Usable() {
			page.Skipped++
			continue
		}
		queued := s.queuedDelivery(row, ids[i], location.Seq, pb.Trigger_TRIGGER_REPLAY)
		queued.Ordered, queued.Due = endpoint.Policy.Ordered, row.DeliverAt
		page.Tickets = append(page.Tickets, queued)
		page.Types = append(page.Types, row.Type)
		page.References = append(page.References, row.Reference)
		page.Tests = append(page.Tests, row.Test)
	}
	return page, nil
}

// storePage stores the page under an idempotency key. It returns that page, or the one that another replica stored
// first under the same key.
func (s *Service) storePage(
	ctx context.Context, tenant id.UID, key string, page *storedpb.ReplayPage,
) (*storedpb.ReplayPage, error) {
	owner := s.Registry.TenantByUID(tenant)
	if owner == nil {
		return nil, broker.ErrTenantDeleted
	}
	if err := s.admission.storage.reserve(owner, proto.Size(page)); err != nil {
		return nil, err
	}
	entry := &storedpb.Entry{Revision: s.Registry.Revision(), Kind: &storedpb.Entry_ReplayPage{ReplayPage: page}}
	receipt, err := s.Log.Append(ctx, tenant, s.Publisher.BulkClass(tenant, len(page.GetTickets())), key, entry).Wait(ctx)
	if err != nil || !receipt.Duplicate {
		return page, err
	}
	first, err := s.Log.Entry(ctx, receipt.Seq)
	return first.Value.GetReplayPage(), err
}
