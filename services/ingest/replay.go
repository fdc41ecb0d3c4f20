package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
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
	replay, err := newReplay(req, s.Broker.Now())
	if err != nil {
		return nil, err
	}
	// Without room, the job would wait for it, and the caller would not learn why.
	if err := s.admission.storage.reserve(auth.Tenant(ctx), 0); err != nil {
		return nil, err
	}
	return replay, s.createJob(ctx, endpoint, &storedpb.Job{Progress: replay})
}

func newReplay(req *pb.ReplayDeliveriesRequest, now time.Time) (*pb.Replay, error) {
	until, err := endOfRange(req.GetFrom(), req.GetUntil(), now)
	if err != nil {
		return nil, err
	}
	replay := &pb.Replay{From: req.GetFrom(), Until: until, CreatedAt: timestamppb.New(now)}
	for _, state := range req.GetStates() {
		if _, known := pb.DeliveryState_name[int32(state)]; !known || state == pb.DeliveryState_DELIVERY_STATE_UNSPECIFIED {
			return nil, apierr.Invalid("states", "%v is not a state: use a name, such as shelved or expired", state)
		}
	}
	replay.States = slices.Compact(slices.Sorted(slices.Values(req.GetStates())))
	if len(replay.GetStates()) == 0 {
		replay.States = []pb.DeliveryState{delivery.Shelved, delivery.Expired}
	}
	return replay, nil
}

// endOfRange validates a job's time range, and returns its end. That is never later than now, so that a job does not
// pick up the deliveries that are created while it runs.
func endOfRange(from, until *timestamppb.Timestamp, now time.Time) (*timestamppb.Timestamp, error) {
	_, fromErr := publish.Nanos("from", from)
	_, untilErr := publish.Nanos("until", until)
	if err := cmp.Or(fromErr, untilErr); err != nil {
		return nil, err
	}
	latest := now.Truncate(time.Millisecond).Add(time.Millisecond)
	if until == nil || until.AsTime().After(latest) {
		until = timestamppb.New(latest)
	}
	if from != nil && !from.AsTime().Before(until.AsTime()) {
		return nil, apierr.Invalid("from", "must be in the past, and before until")
	}
	return until, nil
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
	endpoint := s.Registry.EndpointOfDelivery(id.UID(j.Value.GetTenant()), id.UID(j.Value.GetEndpoint()))
	if endpoint != nil && endpoint.Unreadable {
		return errors.New("the endpoint's record is unreadable")
	}
	progress.Done = len(rows) == 0 || endpoint == nil
	if progress.GetDone() {
		// Correct the total, because deliveries may have changed state since they were counted.
		progress.Total = progress.GetReplayed() + progress.GetSkipped()
		return j.Save(ctx)
	}
	page, err := s.newPage(ctx, endpoint, rows, progress)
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

// redundantRows returns the rows that a replay must skip because of another delivery of the same event to the same
// endpoint: one that this replay has created or is about to, or one that has been delivered.
func (s *Service) redundantRows(
	ctx context.Context, endpoint *registry.Endpoint, rows []history.Delivery, replay *pb.Replay,
) (map[id.ID]bool, error) {
	// An event has a second delivery to one endpoint only if it has been replayed.
	replayed, err := s.History.ReplayedEvents(ctx, endpoint.Tenant, rows)
	if err != nil || len(replayed) == 0 {
		return nil, err
	}
	if err := s.History.CatchUp(ctx); err != nil { // The history must have this replay's earlier pages.
		return nil, err
	}
	skipDelivered, createdAt := !slices.Contains(replay.GetStates(), delivery.Delivered), replay.GetCreatedAt().AsTime()
	redundant, inPage := map[id.ID]bool{}, map[id.ID]bool{}
	for _, row := range rows {
		if !replayed[row.Event] {
			continue
		}
		siblings, err := s.History.Rows(ctx,
			history.Filter{Tenant: endpoint.Tenant, Endpoint: endpoint.UID, Event: row.Event}, math.MaxInt32)
		if err != nil {
			return nil, err
		}
		redundant[row.ID] = inPage[row.Event] || slices.ContainsFunc(siblings, func(other history.Delivery) bool {
			isNew := !other.ReplayOf.IsZero() && other.ID.Time().After(createdAt.Add(time.Millisecond))
			return isNew || skipDelivered && other.State() == delivery.Delivered
		})
		inPage[row.Event] = true
	}
	return redundant, nil
}

// newPage builds a replay page with a new delivery for each row whose event can still be sent, and needs to be. The new
// deliveries are dated at least two milliseconds after the start of the replay, which tells them from all earlier ones.
func (s *Service) newPage(
	ctx context.Context, endpoint *registry.Endpoint, rows []history.Delivery, replay *pb.Replay,
) (*storedpb.ReplayPage, error) {
	redundant, err := s.redundantRows(ctx, endpoint, rows, replay)
	if err != nil {
		return nil, fmt.Errorf("look for other deliveries of the events: %w", err)
	}
	notBefore := replay.GetCreatedAt().AsTime().Add(2 * time.Millisecond)
	locations, err := s.History.EventLocations(ctx, endpoint.Tenant, rows)
	if err != nil {
		return nil, fmt.Errorf("locate events: %w", err)
	}
	now := slices.MaxFunc([]time.Time{s.Broker.Now(), notBefore}, time.Time.Compare)
	page := &storedpb.ReplayPage{EndpointId: endpoint.Spec.GetId(), Cursor: rows[len(rows)-1].ID.Bytes()}
	ids := s.ids.Series(now, len(rows))
	for i, row := range rows {
		location, stored := locations[row.Event]
		tooOld := now.Sub(row.Event.Time()) >= s.retention().Usable()
		if !stored || tooOld || redundant[row.ID] || s.Registry.IsCancelled(row.Event) {
			page.Skipped++
			continue
		}
		queued := s.queuedDelivery(row, ids[i], location.Seq, pb.Trigger_TRIGGER_REPLAY)
		queued.Ordered, queued.Due = endpoint.Policy.Ordered, row.DeliverAt
		page.Tickets = append(page.Tickets, queued)
		page.Types = append(page.Types, row.Type)
		page.References = append(page.References, row.Reference)
		page.Tests = append(page.Tests, row.Test)
		page.Originals = append(page.Originals, row.ID.Bytes())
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
