package query

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const chunkSize = 256 << 10

var errPayloadGone = apierr.Precondition(
	"the payload has been erased, or is past the retention: only its producer can supply it again")

// A view is the part of an event that one tenant may see: everything for its own event, and only its own targets and
// subjects for a broadcast.
type view struct {
	lookup.Event
	fullAccess      bool
	targets         []*storedpb.Target
	subjects        []string
	filterErrors    []*storedpb.FilterError
	payloadReadable bool // The tenant may read the payload.
}

func (s *Service) view(ctx context.Context, eventID string) (view, error) {
	tenant := tenantOf(ctx)
	event, err := s.config.History.Event(ctx, tenant, eventID)
	if err == nil {
		err = s.config.Registry.Sync(ctx)
	}
	if err != nil {
		return view{}, err
	}
	return s.viewOf(tenant, event), nil
}

// viewOf returns the tenant's view of an event that it owns or that reached it.
func (s *Service) viewOf(tenant id.UID, event lookup.Event) view {
	if tenant == event.Owner || tenant == id.System {
		return view{event, true, event.GetTargets(), event.GetSubjects(), event.GetFilterErrors(), true}
	}
	v := view{Event: event}
	for _, failed := range event.GetFilterErrors() {
		if id.UID(failed.GetTenant()) == tenant {
			v.filterErrors = append(v.filterErrors, failed)
		}
	}
	var listed []string
	for _, target := range event.GetTargets() {
		if id.UID(target.GetTenant()) != tenant {
			continue
		}
		v.targets = append(v.targets, target)
		if endpoint := s.config.Registry.EndpointByUID(id.UID(target.GetEndpoint())); endpoint != nil {
			listed = append(listed, endpoint.Spec.GetSubjects()...)
			v.payloadReadable = v.payloadReadable || endpoint.Spec.GetBroadcasts()
		}
	}
	v.subjects = slices.DeleteFunc(event.GetSubjects(), func(subject string) bool {
		return !slices.Contains(listed, subject)
	})
	return v
}

// filterErrorMessage returns the message of one of the view's filter errors. A message can quote the body or a subject,
// so it is withheld once the payload is erased, and from a tenant that sees only part of a broadcast.
func (s *Service) filterErrorMessage(v view, failed *storedpb.FilterError) string {
	switch {
	case !v.fullAccess:
		return "the details are not shown for a broadcast"
	case s.config.Registry.ErasedAt(v.Event.Event) != 0:
		return "the details were erased with the payload"
	}
	return failed.GetMessage()
}

// GetEvent implements pb.QueryServiceServer.
func (s *Service) GetEvent(ctx context.Context, req *pb.GetEventRequest) (*pb.Event, error) {
	v, err := s.view(ctx, req.GetId())
	if err != nil {
		return nil, err
	}
	event := s.eventProto(v)
	if event == nil {
		return nil, apierr.NotFound("event", req.GetId())
	}
	return event, nil
}

// eventProto converts a view to its API form. It returns nil if the event's tenant has been deleted.
func (s *Service) eventProto(v view) *pb.Event {
	eventID, owner := id.FromBytes(v.GetId()), s.config.Registry.TenantByUID(v.Owner)
	if owner == nil {
		return nil
	}
	event := &pb.Event{
		Id: id.Event.Format(eventID), TenantId: owner.GetId(), Type: v.GetType(), Subjects: v.subjects,
		Reference: v.GetReference(), Test: v.GetTest(),
		CreatedAt: timestamppb.New(eventID.Time()), OccurredAt: lookup.Timestamp(v.GetOccurredAt()),
		DeliverAt: lookup.Timestamp(v.GetDeliverAt()), ErasedAt: lookup.Timestamp(s.config.Registry.ErasedAt(v.Event.Event)),
	}
	for _, target := range v.targets {
		event.DeliveryIds = append(event.DeliveryIds, id.Delivery.Format(eventID.WithIndex(uint16(target.GetIndex()))))
	}
	for _, failed := range v.filterErrors {
		if tenant := s.config.Registry.TenantByUID(id.UID(failed.GetTenant())); tenant != nil {
			event.FilterErrors = append(event.FilterErrors, &pb.FilterError{
				TenantId: tenant.GetId(), EndpointId: failed.GetEndpointId(), Message: s.filterErrorMessage(v, failed),
			})
		}
	}
	if v.payloadReadable {
		event.ContentType, event.Size, event.SourceId = v.GetContentType(), v.GetSize(), v.GetSourceId()
		if event.GetErasedAt() == nil {
			event.Headers = egress.MaskHeaders(v.GetHeaders())
		}
	}
	if v.fullAccess {
		event.IdempotencyKey = v.GetIdempotencyKey()
	}
	if v.fullAccess && v.GetUploaded() {
		event.PayloadId = v.GetObject()
	}
	return event
}

// GetPayload implements pb.QueryServiceServer.
func (s *Service) GetPayload(req *pb.GetPayloadRequest, stream pb.QueryService_GetPayloadServer) error {
	v, err := s.view(stream.Context(), req.GetId())
	switch {
	case err != nil:
		return err
	case !v.payloadReadable:
		return apierr.Denied(
			"the payload of a broadcast opens only for an endpoint that has `broadcasts`: ask the operator to set it")
	}
	return s.sendPayload(stream, v.Owner, v.Event.Event)
}

func (s *Service) sendPayload(
	stream grpc.ServerStreamingServer[pb.PayloadChunk], owner id.UID, event *storedpb.Event,
) error {
	if s.config.Registry.ErasedAt(event) != 0 {
		return errPayloadGone
	}
	ctx := stream.Context()
	payload, err := s.config.Log.Payload(ctx, owner, event)
	if broker.IsGone(err) {
		return errPayloadGone
	} else if err != nil {
		return fmt.Errorf("open payload: %w", err)
	}
	defer payload.Close()

	chunk := &pb.PayloadChunk{ContentType: event.GetContentType(), Size: event.GetSize()}
	for left := event.GetSize(); ; chunk = new(pb.PayloadChunk) {
		chunk.Data = make([]byte, min(left, chunkSize))
		if _, err := io.ReadFull(payload, chunk.Data); err != nil {
			return errors.Join(apierr.Unavailable("the payload could not be read to its end: try again"), err)
		}
		left -= int64(len(chunk.Data))
		if err := send(ctx, stream, chunk); err != nil || left == 0 {
			return err
		}
	}
}

// readPayload returns an event's payload, or the first limit bytes of a longer upload. It returns errPayloadGone if the
// payload has been erased.
func (s *Service) readPayload(ctx context.Context, event lookup.Event, limit int64) ([]byte, error) {
	if s.config.Registry.ErasedAt(event.Event) != 0 {
		return nil, errPayloadGone
	}
	if event.GetObject() == "" {
		return event.GetBody(), nil
	}
	body := make([]byte, min(event.GetSize(), limit))
	err := s.config.Log.ReadPayload(ctx, event.Owner, event.Event, body)
	if broker.IsGone(err) {
		return nil, errPayloadGone
	}
	return body, err
}
