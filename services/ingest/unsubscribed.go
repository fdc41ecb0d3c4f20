package ingest

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// unsubscribedPageSize is the number of deliveries that CancelUnsubscribed examines at a time.
	unsubscribedPageSize = 250
	// unsubscribedTimeLimit is how long one call keeps starting new pages.
	unsubscribedTimeLimit      = 5 * time.Second
	maxConcurrentCancellations = 32
)

// CancelUnsubscribed implements pb.IngestServiceServer.
func (s *Service) CancelUnsubscribed(
	ctx context.Context, req *pb.CancelUnsubscribedRequest,
) (*pb.CancelUnsubscribedResponse, error) {
	cursor, err := api.DecodePageToken(req.GetPageToken())
	if err != nil || len(cursor) > 0 && !slices.Equal(id.FromBytes(cursor).Bytes(), cursor) {
		return nil, api.BadPageToken()
	}
	endpoint, err := s.endpoint(ctx, req.GetId())
	if err != nil {
		return nil, err
	}
	if err := s.History.CatchUp(ctx); err != nil {
		return nil, err
	}
	filter := history.Filter{
		Tenant: endpoint.Tenant, EndpointIDs: []string{req.GetId()}, Endpoint: endpoint.UID,
		States: []pb.DeliveryState{delivery.Pending, delivery.Cancelled}, OldestFirst: true, After: id.FromBytes(cursor),
	}
	response := &pb.CancelUnsubscribedResponse{}
	for start := time.Now(); ; {
		rows, err := s.History.Rows(ctx, filter, unsubscribedPageSize)
		if err != nil {
			return nil, fmt.Errorf("list deliveries: %w", err)
		}
		selected, err := s.selectUnsubscribed(ctx, endpoint, rows)
		if err == nil && !req.GetDryRun() {
			err = s.cancelDeliveries(ctx, endpoint.Tenant, selected)
		}
		if err != nil {
			return nil, err
		}
		response.Cancelled += int32(len(selected))
		if len(rows) < unsubscribedPageSize {
			break
		}
		filter.After = rows[len(rows)-1].ID
		if time.Since(start) > unsubscribedTimeLimit {
			response.NextPageToken = api.PageToken(filter.After.Bytes())
			break
		}
	}
	return response, s.History.CatchUp(ctx)
}

// selectUnsubscribed returns the rows that can still be sent although the endpoint does not subscribe to their type. It
// leaves out test events and events with endpoint_ids, which never depended on the subscription.
func (s *Service) selectUnsubscribed(
	ctx context.Context, endpoint *registry.Endpoint, rows []history.Delivery,
) ([]history.Delivery, error) {
	rows = slices.DeleteFunc(slices.Clone(rows), func(row history.Delivery) bool {
		return row.Test || endpoint.WantsType(row.Type) || row.State() != delivery.Pending && !s.halfCancelled(row)
	})
	if len(rows) == 0 {
		return nil, nil
	}
	locations, err := s.History.EventLocations(ctx, endpoint.Tenant, rows)
	if err != nil {
		return nil, fmt.Errorf("locate events: %w", err)
	}
	addressed := map[id.ID]bool{}
	// The events come with their bodies, so only a few are held at a time.
	for chunk := range slices.Chunk(slices.Collect(maps.Values(locations)), maxConcurrentCancellations) {
		events, err := s.History.ReadEvents(ctx, endpoint.Tenant, chunk)
		if err != nil {
			return nil, fmt.Errorf("read events: %w", err)
		}
		for i, event := range events {
			addressed[chunk[i].ID] = event.GetAddressed()
		}
	}
	return slices.DeleteFunc(rows, func(row history.Delivery) bool { return addressed[row.Event] }), nil
}

// halfCancelled reports whether an interrupted call recorded the delivery as cancelled without telling the dispatchers.
func (s *Service) halfCancelled(row history.Delivery) bool {
	return row.Reason == storedpb.Reason_REASON_CANCELLED && !s.Registry.IsCancelled(row.ID) &&
		time.Since(row.ID.Time()) < s.Broker.Retention()
}

// cancelDeliveries cancels deliveries of one tenant, with the same order of writes as CancelDelivery.
func (s *Service) cancelDeliveries(ctx context.Context, tenant id.UID, rows []history.Delivery) error {
	var records []*storedpb.Record
	for _, row := range rows {
		if row.State() == delivery.Pending {
			records = append(records, s.cancellation(row, storedpb.Reason_REASON_CANCELLED))
		}
	}
	if len(records) > 0 {
		if err := s.Log.Record(ctx, tenant, records...); err != nil {
			return fmt.Errorf("record cancellations: %w", err)
		}
	}
	var group errgroup.Group
	group.SetLimit(maxConcurrentCancellations)
	for _, row := range rows {
		group.Go(func() error { return s.stopDelivery(ctx, row) })
	}
	return group.Wait()
}
