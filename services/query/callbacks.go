package query

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// FindCallbacks reads callbackPageSize deliveries at a time, and builds callbackWorkers callbacks concurrently.
const callbackPageSize, callbackWorkers = 64, 4

// FindCallbacks implements pb.CallbackServiceServer. It gives retrieve tokens to keys that may have no other read
// access, so it is restricted to the self-service endpoints that Crossref's routes manage.
func (s *Service) FindCallbacks(
	req *pb.FindCallbacksRequest, stream pb.CallbackService_FindCallbacksServer,
) (err error) {
	ctx := stream.Context()
	filter := history.Filter{Tenant: tenantOf(ctx), OldestFirst: true}
	filter.From, filter.Until, err = timeRange(req.GetFrom(), req.GetUntil())
	if err != nil {
		return err
	}
	if len(req.GetEndpointIds()) == 0 {
		return apierr.Invalid("endpoint_ids", "is required")
	}
	if err := checkEndpointIDs(req.GetEndpointIds()); err != nil {
		return err
	}
	// Callers treat the response as complete, so it must not come from a history that is being rebuilt.
	if err := cmp.Or(s.config.Registry.Sync(ctx), s.config.History.CatchUp(ctx)); err != nil {
		return err
	}
	endpoints := map[id.UID]*registry.Endpoint{}
	for _, endpointID := range req.GetEndpointIds() {
		if e := s.config.Registry.Endpoint(filter.Tenant, endpointID); e != nil && e.Profile.SelfService {
			endpoints[e.UID], filter.EndpointIDs = e, append(filter.EndpointIDs, endpointID)
		}
	}

	for more := len(endpoints) > 0; more; {
		rows, err := s.config.History.Rows(ctx, filter, callbackPageSize)
		if err != nil {
			return fmt.Errorf("list deliveries: %w", err)
		}
		more = len(rows) == callbackPageSize
		if more {
			filter.After = rows[len(rows)-1].ID
		}
		if err := s.sendCallbacks(stream, rows, endpoints); err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) sendCallbacks(
	stream pb.CallbackService_FindCallbacksServer, rows []history.Delivery, endpoints map[id.UID]*registry.Endpoint,
) error {
	callbacks := make([]*pb.Callback, len(rows))
	group, ctx := errgroup.WithContext(stream.Context())
	group.SetLimit(callbackWorkers)
	for i, row := range rows {
		if endpoint := endpoints[row.Endpoint]; endpoint != nil {
			group.Go(func() (err error) {
				callbacks[i], err = s.callback(ctx, endpoint, row)
				return err
			})
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	for _, callback := range callbacks {
		if callback == nil {
			continue
		}
		if err := send(stream.Context(), stream, callback); err != nil {
			return err
		}
	}
	return nil
}

// callback builds the callback for a delivery. It returns nil if the event is past the retention period.
func (s *Service) callback(
	ctx context.Context, endpoint *registry.Endpoint, row history.Delivery,
) (*pb.Callback, error) {
	event, err := s.config.History.Event(ctx, row.Tenant, id.Event.Format(row.Event))
	if apierr.Is(err, apierr.KindNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("read event: %w", err)
	}
	attempts, err := s.config.History.Attempts(ctx, row, lookup.AttemptPage{Limit: math.MaxInt})
	if err != nil {
		return nil, fmt.Errorf("read attempts: %w", err)
	}
	grant := s.config.Registry.Grant(endpoint, row.ID, row.Event, cmp.Or(event.GetErasedSeq(), event.Seq), row.DeliverAt)
	token := s.config.Registry.RetrieveToken(grant)
	return &pb.Callback{
		DeliveryId: id.Delivery.Format(row.ID), EndpointId: row.EndpointID, Reference: row.Reference,
		SourceId:   event.GetSourceId(),
		OccurredAt: lookup.Timestamp(event.GetOccurredAt()), CreatedAt: timestamppb.New(row.ID.Time()),
		RetrieveToken: token, RetrieveUrl: registry.RetrieveURL(s.config.PublicURL, token),
		ExpiresAt: timestamppb.New(grant.ExpiresAt()), Attempts: attempts,
	}, nil
}

// RetrievePayload implements pb.CallbackServiceServer. The token holds the event's sequence, so this works without the
// history.
func (s *Service) RetrievePayload(
	req *pb.RetrievePayloadRequest, stream pb.CallbackService_RetrievePayloadServer,
) error {
	ctx := stream.Context()
	grant, ok := s.config.Registry.OpenRetrieveToken(req.GetToken())
	if !ok {
		return &apierr.Error{Kind: apierr.KindNotFound, Message: "no such retrieve URL"}
	}
	if !s.config.Broker.Now().Before(grant.ExpiresAt()) {
		return apierr.Precondition("this retrieve URL has expired: ask the sender to send the event again")
	}
	if err := s.config.Registry.Sync(ctx); err != nil {
		return fmt.Errorf("sync registry: %w", err)
	}
	endpoint := s.config.Registry.EndpointByUID(grant.Endpoint)
	if endpoint == nil {
		return apierr.Precondition(
			"the endpoint of this retrieve URL has been deleted: ask the sender to send the event again")
	}
	if endpoint.Spec.GetRetrievalAuth() {
		caller, err := auth.Identify(ctx)
		if err != nil {
			return err
		}
		if !caller.MayRetrieve(s.config.Registry.TenantByUID(grant.Tenant)) {
			return apierr.Denied("this retrieve URL needs a key of its own tenant")
		}
	}

	entry, err := s.config.Log.Entry(ctx, grant.EventSeq)
	if err != nil && !broker.IsGone(err) {
		return fmt.Errorf("read event: %w", err)
	}
	event := entry.Value.GetEvent()
	// If the stream was restored from a backup, the sequence may now hold a later event.
	granted := id.FromBytes(event.GetId()).Compare(grant.Delivery) <= 0 &&
		slices.ContainsFunc(event.GetTargets(), func(t *storedpb.Target) bool {
			return id.UID(t.GetEndpoint()) == grant.Endpoint
		})
	if !granted || entry.Tenant == id.System && !endpoint.Spec.GetBroadcasts() {
		return errPayloadGone
	}
	return s.sendPayload(stream, entry.Tenant, event)
}
