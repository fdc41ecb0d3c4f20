package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	defaultPollEvents, maxPollEvents = 100, 1000
	defaultLease                     = 30 * time.Second
	// maxPollWait ends a call before the server's limit of a minute does.
	maxPollWait = 55 * time.Second
	// pollInterval is how often a waiting call checks whether its endpoint has changed or the service is stopping.
	pollInterval = time.Second
	// maxCollecting limits how long a call that already has an event looks for more, since their leases are running.
	maxCollecting = time.Second
	// enoughPolledBytes ends a response. With the largest event on top, it stays below gRPC's default limit of 4 MiB.
	enoughPolledBytes = 5 << 19
	// maxPollsPerTenant limits the calls that one tenant has in progress on one replica.
	maxPollsPerTenant = 1000
)

// PollDeliveries implements pb.IngestServiceServer.
func (s *Service) PollDeliveries(
	ctx context.Context, req *pb.PollDeliveriesRequest,
) (*pb.PollDeliveriesResponse, error) {
	p := &poll{
		Service: s, limit: int(cmp.Or(req.GetMaxEvents(), defaultPollEvents)),
		lease: cmp.Or(req.GetLease().AsDuration(), defaultLease),
	}
	wait := min(req.GetWait().AsDuration(), maxPollWait)
	switch {
	case p.limit < 0 || p.limit > maxPollEvents:
		return nil, apierr.Invalid("max_events", "must be from 1 to 1000")
	case wait < 0:
		return nil, apierr.Invalid("wait", "must not be negative")
	case p.lease < 0 || p.lease > queue.MaxLease:
		return nil, apierr.Invalid("lease", "must be more than 0 and at most 1h")
	}
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, time.Until(deadline)*9/10)
	}
	var err error
	p.endpoint, err = s.endpoint(ctx, req.GetId())
	if err != nil {
		return nil, err
	}
	leave, admitted := s.polls.enter(p.endpoint.Tenant)
	if !admitted {
		return nil, apierr.Exhausted("the tenant has %d polls in progress, which is the limit: use fewer pollers",
			maxPollsPerTenant)
	}
	defer leave()
	defer func() { s.admission.releaseMemory(p.bytes) }()

	// Events that have been leased are returned even after an error. They would otherwise be hidden for their lease.
	if err := p.collect(ctx, time.Now().Add(wait)); err != nil && len(p.events) == 0 {
		return nil, err
	}
	// The history lacking a lapsed lease is no reason to keep the events from the caller.
	if len(p.lapsed) > 0 {
		_ = s.Log.Record(ctx, p.endpoint.Tenant, p.lapsed...)
	}
	return &pb.PollDeliveriesResponse{Events: p.events}, nil
}

// poll is the state of one PollDeliveries call.
type poll struct {
	*Service
	endpoint *registry.Endpoint
	limit    int
	lease    time.Duration

	poller *queue.Poller
	events []*pb.PolledEvent
	bytes  int // The size of events, which counts against the memory for requests.
	lapsed []*storedpb.Record
}

// collect waits until the first event arrives or until a time, and then takes the others that are already there.
func (p *poll) collect(ctx context.Context, until time.Time) error {
	for {
		wait := min(time.Until(until), pollInterval)
		if p.stopping.Load() {
			wait = 0
		}
		err := p.next(ctx, wait)
		if len(p.events) > 0 {
			break
		}
		if errors.Is(err, broker.ErrNotFound) && wait <= 0 {
			return nil
		}
		if err != nil && !errors.Is(err, broker.ErrNotFound) {
			return err
		}
	}
	for started := time.Now(); len(p.events) < p.limit && p.bytes < enoughPolledBytes; {
		if time.Since(started) > min(maxCollecting, p.lease/4) {
			break
		}
		if err := p.next(ctx, 0); err != nil {
			return err
		}
	}
	return nil
}

// next processes the next entry of the poll lane. It returns broker.ErrNotFound if there is none within the wait.
func (p *poll) next(ctx context.Context, wait time.Duration) (err error) {
	switch current := p.Registry.EndpointByUID(p.endpoint.UID); {
	case ctx.Err() != nil:
		return ctx.Err()
	case current == nil:
		return apierr.NotFound("endpoint", p.endpoint.Spec.GetId())
	case !current.Spec.GetPolling():
		return apierr.Precondition("the endpoint %q is not a polling endpoint: "+
			"create one with `polling` set and no URL", current.Spec.GetId())
	case current.Inactive():
		broker.Sleep(ctx, wait)
		return broker.ErrNotFound
	default:
		p.endpoint = current
	}
	if p.poller == nil {
		p.poller, err = p.Queues.Poller(ctx, p.endpoint.Tenant, p.endpoint.UID)
		if err != nil {
			return fmt.Errorf("open the poll lane: %w", err)
		}
	}
	polled, err := p.poller.Next(ctx, wait)
	if err != nil {
		return err
	}
	if err := p.take(ctx, polled); err != nil {
		_ = polled.Lease(0) // If this is lost, the entry comes back after the ack wait.
		return err
	}
	return nil
}

// take leases an entry to the caller, unless its delivery has ended.
func (p *poll) take(ctx context.Context, polled *queue.Polled) error {
	d := polled.Delivery
	deliveryID, eventID := id.FromBytes(d.GetDelivery()), id.FromBytes(d.GetEvent())
	if err := cmp.Or(p.Registry.WaitForRevision(ctx, d.GetRevision()), ctx.Err()); err != nil {
		return fmt.Errorf("wait for the registry: %w", err)
	}
	manual := d.GetTrigger() == pb.Trigger_TRIGGER_MANUAL
	switch {
	case manual:
	case p.Registry.IsCancelled(deliveryID), p.Registry.GenerationOf(deliveryID).Number > d.GetGeneration():
		return p.Queues.Remove(ctx, polled.Position)
	case p.Broker.Now().After(p.Registry.Deadline(p.endpoint, deliveryID, eventID, d.GetDeliverAt())):
		return polled.Lease(maxPassInterval) // The reconciler has it expired and withdrawn.
	}
	event, end, err := p.read(ctx, d)
	if err != nil {
		return err
	}
	if end != nil {
		return p.end(ctx, polled, end)
	}
	size := proto.Size(event)
	p.bytes += size
	if err := p.admission.reserveMemory(size); err != nil {
		return err
	}
	if err := polled.Lease(p.lease); err != nil {
		return fmt.Errorf("lease a delivery: %w", err)
	}
	p.events = append(p.events, event)
	if recordsLapse(polled.EarlierFetches) && !manual {
		lapsed := p.polledRecord(p.endpoint, d, delivery.Pending)
		lapsed.NextAttemptAt = lapsed.GetTime()
		lapsed.Attempt.Error = &pb.AttemptError{Kind: pb.ErrorKind_ERROR_KIND_TIMEOUT, Message: describe.LapsedLease}
		p.lapsed = append(p.lapsed, lapsed)
	}
	return nil
}

// recordsLapse reports whether the nth lapsed lease of a delivery is recorded. After the first few, only the powers of
// two are, so that an event which is never acknowledged does not fill the history.
func recordsLapse(n uint64) bool { return n > 0 && (n <= 10 || n&(n-1) == 0) }

// read returns a delivery as it is given to a poller. If it never can be, read returns the record that ends it.
func (p *poll) read(
	ctx context.Context, d *storedpb.QueuedDelivery,
) (event *pb.PolledEvent, end *storedpb.Record, err error) {
	deliveryID, eventID := id.FromBytes(d.GetDelivery()), id.FromBytes(d.GetEvent())
	stored, owner, body, err := p.readEvent(ctx, d.GetEventSeq(), eventID)
	if errors.Is(err, broker.ErrNotFound) || errors.Is(err, broker.ErrUnreadable) {
		end = p.polledRecord(p.endpoint, d, delivery.Cancelled)
		end.Attempt, end.Reason = nil, storedpb.Reason_REASON_ERASED
		if errors.Is(err, broker.ErrUnreadable) {
			end.Reason = storedpb.Reason_REASON_UNREADABLE
		}
		return nil, end, nil
	}
	if err != nil {
		return nil, nil, err
	}
	message, denied := p.endpoint.Message(deliveryID, stored, owner)
	if denied != nil {
		end = p.polledRecord(p.endpoint, d, delivery.Shelved)
		end.Attempt.Error = &pb.AttemptError{Kind: pb.ErrorKind_ERROR_KIND_PAYLOAD, Message: denied.Error()}
		return nil, end, nil
	}
	message.Body = body
	message.Retrieve = func() (string, time.Time) {
		grant := p.Registry.Grant(p.endpoint, deliveryID, eventID, d.GetEventSeq(), d.GetDeliverAt())
		return registry.RetrieveURL(p.PublicURL, p.Registry.RetrieveToken(grant)), grant.ExpiresAt()
	}
	return &pb.PolledEvent{
		Id: message.DeliveryID, Type: stored.GetType(), Timestamp: timestamppb.New(time.Unix(0, stored.GetOccurredAt())),
		Data: profile.Data(message), Headers: message.Headers,
	}, nil, nil
}

// end stores the record that ends a delivery, and removes its entry.
func (p *poll) end(ctx context.Context, polled *queue.Polled, record *storedpb.Record) error {
	if polled.Delivery.GetTrigger() != pb.Trigger_TRIGGER_MANUAL {
		if err := p.Log.Record(ctx, p.endpoint.Tenant, record); err != nil {
			return fmt.Errorf("store a record: %w", err)
		}
	}
	return p.Queues.Remove(ctx, polled.Position)
}

// readEvent returns an event with its tenant and, if an envelope would contain it, its payload. It returns
// broker.ErrNotFound if the event is gone or erased.
func (s *Service) readEvent(
	ctx context.Context, seq uint64, want id.ID,
) (event *storedpb.Event, owner id.UID, body []byte, err error) {
	entry, err := s.Log.Entry(ctx, seq)
	if err != nil {
		return nil, 0, nil, fmt.Errorf("read the event: %w", err)
	}
	event, owner = entry.Value.GetEvent(), entry.Tenant
	if id.FromBytes(event.GetId()) != want || s.Registry.ErasedAt(event) != 0 {
		return nil, 0, nil, broker.ErrNotFound
	}
	if !s.Registry.Profile(pb.Profile_PROFILE_STANDARD).NeedsBody(event, false) {
		return event, owner, nil, nil
	}
	body = make([]byte, event.GetSize())
	return event, owner, body, s.Log.ReadPayload(ctx, owner, event, body)
}

// polledRecord returns the record of an attempt by a poller.
func (s *Service) polledRecord(
	endpoint *registry.Endpoint, d *storedpb.QueuedDelivery, state delivery.State,
) *storedpb.Record {
	return &storedpb.Record{
		Delivery: d.GetDelivery(), Time: s.Broker.Now().UnixNano(), State: state,
		Plan:    s.Registry.GenerationOf(id.FromBytes(d.GetDelivery())).Plan,
		Attempt: &storedpb.Attempt{EndpointId: endpoint.Spec.GetId(), Trigger: d.GetTrigger()},
	}
}
