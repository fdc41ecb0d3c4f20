package ingest

import (
	"cmp"
	"context"
	"fmt"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const maxEventType = 256 << 10

// PutEventType implements pb.AdminServiceServer.
func (s *Service) PutEventType(ctx context.Context, req *pb.PutEventTypeRequest) (*pb.EventType, error) {
	given := req.GetEventType()
	entry := &pb.EventType{
		Name: req.GetName(), Description: given.GetDescription(), Schema: given.GetSchema(), Example: given.GetExample(),
	}
	nameErr := publish.CheckName("name", entry.GetName(), publish.MaxName)
	if err := cmp.Or(nameErr, checkDescription(entry.GetDescription())); err != nil {
		return nil, err
	}
	if given.GetName() != "" && given.GetName() != entry.GetName() {
		return nil, apierr.Invalid("name",
			"is given twice, as %q and as %.256q: leave it out of the body", entry.GetName(), given.GetName())
	}
	if proto.Size(entry) > maxEventType {
		return nil, apierr.TooLarge("schema", "256 KiB, with the example")
	}
	if err := s.Registry.PutEventType(ctx, entry); err != nil {
		return nil, err
	}
	s.recordChange(ctx, "event_type.saved", nil, entry.GetName())
	return entry, nil
}

// GetEventType implements pb.AdminServiceServer.
func (s *Service) GetEventType(ctx context.Context, req *pb.GetEventTypeRequest) (*pb.EventType, error) {
	if err := s.Registry.Sync(ctx); err != nil {
		return nil, fmt.Errorf("sync registry: %w", err)
	}
	if entry := s.Registry.EventType(req.GetName()); entry != nil {
		return entry.EventType, nil
	}
	return nil, apierr.NotFound("event type", req.GetName())
}

// ListEventTypes implements pb.AdminServiceServer.
func (s *Service) ListEventTypes(
	ctx context.Context, req *pb.ListEventTypesRequest,
) (*pb.ListEventTypesResponse, error) {
	if err := s.Registry.Sync(ctx); err != nil {
		return nil, fmt.Errorf("sync registry: %w", err)
	}
	page, next, err := paginate(req, s.Registry.EventTypes(), (*registry.EventType).GetName)
	response := &pb.ListEventTypesResponse{NextPageToken: next}
	for _, entry := range page {
		response.EventTypes = append(response.EventTypes, entry.EventType)
	}
	return response, err
}

// DeleteEventType implements pb.AdminServiceServer.
func (s *Service) DeleteEventType(ctx context.Context, req *pb.DeleteEventTypeRequest) (*emptypb.Empty, error) {
	if err := s.Registry.Sync(ctx); err != nil {
		return nil, fmt.Errorf("sync registry: %w", err)
	}
	if err := s.Registry.DeleteEventType(ctx, req.GetName()); err != nil {
		return nil, err
	}
	s.recordChange(ctx, "event_type.deleted", nil, req.GetName())
	return &emptypb.Empty{}, nil
}
