package ingest

import (
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// ackConcurrency limits the calls to the broker that one AckDeliveries call makes at once.
	ackConcurrency = 16
	// ackTimeout limits the writes of an acknowledgement, which continue if the caller disconnects.
	ackTimeout = time.Minute
)

// An ack is one delivery that a poller has acknowledged.
type ack struct {
	id      id.ID
	entries []queue.Entry
	record  *storedpb.Record // Nil if the acknowledgement changes nothing.
	// replaced means that the delivery may have a queue entry besides those in the poll lane.
	replaced bool
}

// AckDeliveries implements pb.IngestServiceServer. It stores the records before it removes the entries, so a call that
// is interrupted leads to a repeated delivery at worst.
func (s *Service) AckDeliveries(ctx context.Context, req *pb.AckDeliveriesRequest) (*pb.AckDeliveriesResponse, error) {
	if len(req.GetIds()) > maxPollEvents {
		return nil, apierr.TooLarge("ids", "1000 ids: split the list")
	}
	endpoint, err := s.endpoint(ctx, req.GetId())
	if err != nil {
		return nil, err
	}
	if !endpoint.Spec.GetPolling() {
		return nil, apierr.Precondition("the endpoint %q is not a polling endpoint, so its deliveries are "+
			"acknowledged by the receiver's response", req.GetId())
	}
	acks, err := s.findAcks(ctx, endpoint, req.GetIds())
	if err != nil {
		return nil, err
	}
	var records []*storedpb.Record
	for _, a := range acks {
		if a.record != nil {
			records = append(records, a.record)
		}
	}
	if len(records) == 0 {
		return &pb.AckDeliveriesResponse{}, nil
	}

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), ackTimeout)
	defer cancel()
	if err := s.Log.Record(ctx, endpoint.Tenant, records...); err != nil {
		return nil, fmt.Errorf("store the records: %w", err)
	}
	var removals errgroup.Group
	removals.SetLimit(ackConcurrency)
	for _, a := range acks {
		if a.replaced {
			removals.Go(func() error { return s.Registry.Cancel(ctx, a.id) })
		}
		for _, entry := range a.entries {
			removals.Go(func() error { return s.Queues.Remove(ctx, entry.Position) })
		}
	}
	if err := removals.Wait(); err != nil {
		return nil, fmt.Errorf("remove the deliveries from the poll lane: %w", err)
	}
	return &pb.AckDeliveriesResponse{Acknowledged: int32(len(records))}, nil
}

// findAcks looks the deliveries up. It returns an error unless all of them belong to the endpoint.
func (s *Service) findAcks(ctx context.Context, endpoint *registry.Endpoint, names []string) ([]ack, error) {
	var acks []ack
	for _, name := range names {
		deliveryID, ok := id.Delivery.Parse(name)
		if !ok {
			return nil, apierr.Invalid("ids", "%.100q is not a delivery's id: give the `id` of each polled event", name)
		}
		if !slices.ContainsFunc(acks, func(a ack) bool { return a.id == deliveryID }) {
			acks = append(acks, ack{id: deliveryID})
		}
	}
	lookups, ctx := errgroup.WithContext(ctx)
	lookups.SetLimit(ackConcurrency)
	for i := range acks {
		lookups.Go(func() error { return s.findAck(ctx, endpoint, &acks[i]) })
	}
	return acks, lookups.Wait()
}

func (s *Service) findAck(ctx context.Context, endpoint *registry.Endpoint, a *ack) (err error) {
	a.entries, err = s.Queues.Offers(ctx, &storedpb.QueuedDelivery{
		Tenant: uint64(endpoint.Tenant), Endpoint: uint64(endpoint.UID), Delivery: a.id.Bytes(),
	})
	if err != nil {
		return fmt.Errorf("read the poll lane: %w", err)
	}
	if len(a.entries) > 0 {
		newest := a.entries[len(a.entries)-1].Delivery
		a.record = s.polledRecord(endpoint, newest, delivery.Delivered)
		a.replaced = newest.GetTrigger() == pb.Trigger_TRIGGER_MANUAL ||
			s.Registry.GenerationOf(a.id).Number > newest.GetGeneration()
		return nil
	}
	name := id.Delivery.Format(a.id)
	row, err := s.History.Row(ctx, endpoint.Tenant, name)
	if apierr.Is(err, apierr.KindNotFound) || err == nil && row.Endpoint != endpoint.UID {
		return apierr.NotFound("ids: this endpoint's delivery", name)
	}
	if err == nil && row.State() != delivery.Delivered { // The history may not show an earlier acknowledgement yet.
		if err := s.History.CatchUp(ctx); err != nil {
			return err
		}
		row, err = s.History.Row(ctx, endpoint.Tenant, name)
	}
	// During its lease, the delivery may have expired, or its entry may have been lost or replaced. It still counts.
	if state := row.State(); err == nil && (state == delivery.Expired || state == delivery.Pending) {
		late := &storedpb.QueuedDelivery{Delivery: a.id.Bytes(), Trigger: pb.Trigger_TRIGGER_PUBLISH}
		a.record, a.replaced = s.polledRecord(endpoint, late, delivery.Delivered), state == delivery.Pending
	}
	return err
}
