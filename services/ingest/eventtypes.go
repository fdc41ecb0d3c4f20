package ingest

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/fieldmaskpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	maxEventType = 256 << 10
	// maxFeatureFlags limits the total size of a list of flags. A console session's cookie has to hold them.
	maxFeatureFlags = 1 << 10
)

// PutEventType implements pb.AdminServiceServer.
func (s *Service) PutEventType(ctx context.Context, req *pb.PutEventTypeRequest) (*pb.EventType, error) {
	if err := publish.CheckName("name", req.GetName(), publish.MaxName); err != nil {
		return nil, err
	}
	if given := req.GetEventType().GetName(); given != "" && given != req.GetName() {
		return nil, apierr.Invalid("name",
			"is given twice, as %q and as %.256q: leave it out of the body", req.GetName(), given)
	}
	entry, err := s.Registry.ChangeEventType(ctx, req.GetName(), func(current *pb.EventType) (*pb.EventType, error) {
		entry, err := updatedEventType(current, req)
		if err != nil {
			return nil, err
		}
		return entry, checkEventType(entry, s.Broker.Upgraded())
	})
	if err != nil {
		return nil, err
	}
	s.recordChange(ctx, "event_type.saved", nil, entry.GetName())
	return entry, nil
}

// updatedEventType returns the entry that results from a request. current is nil if the type does not exist.
func updatedEventType(current *pb.EventType, req *pb.PutEventTypeRequest) (*pb.EventType, error) {
	mask := req.GetUpdateMask()
	if len(mask.GetPaths()) == 0 {
		mask = &fieldmaskpb.FieldMask{Paths: []string{"*"}}
	}
	now := timestamppb.Now()
	switch {
	case current == nil && !req.GetCreateOnly() && !slices.Contains(mask.GetPaths(), "*"):
		return nil, apierr.NotFound("event type", req.GetName())
	case current == nil:
		current = &pb.EventType{CreatedAt: now}
	case req.GetCreateOnly() && !current.GetArchived():
		return nil, apierr.Exists("name", "there is an event type %q already: update that type", req.GetName())
	case req.GetCreateOnly():
		current.Archived = false
	}
	entry := proto.CloneOf(current)
	if err := applyMask(entry, cmp.Or(req.GetEventType(), &pb.EventType{}), mask); err != nil {
		return nil, err
	}
	entry.Name, entry.CreatedAt, entry.UpdatedAt = req.GetName(), current.GetCreatedAt(), now
	return entry, nil
}

func checkEventType(entry *pb.EventType, upgraded bool) error {
	if proto.Size(entry) > maxEventType {
		return apierr.TooLarge("schema", "256 KiB, with the example")
	}
	return cmp.Or(
		checkDescription(entry.GetDescription()),
		checkFeatureFlags(entry.GetFeatureFlags(), upgraded),
		// The first release would drop these fields when it replaces the entry.
		requireUpgrade("archived", upgraded || !entry.GetArchived()),
		requireUpgrade("deprecated", upgraded || !entry.GetDeprecated()),
		requireUpgrade("schema_versions", upgraded || entry.GetSchemaVersions() == nil),
	)
}

func checkFeatureFlags(flags []string, upgraded bool) error {
	if len(strings.Join(flags, ",")) > maxFeatureFlags {
		return apierr.TooLarge("feature_flags", "1 KiB in all")
	}
	for _, flag := range flags {
		if err := publish.CheckName("feature_flags", flag, publish.MaxName); err != nil {
			return err
		}
	}
	return requireUpgrade("feature_flags", upgraded || len(flags) == 0)
}

// GetEventType implements pb.AdminServiceServer.
func (s *Service) GetEventType(ctx context.Context, req *pb.GetEventTypeRequest) (*pb.EventType, error) {
	if err := s.Registry.Sync(ctx); err != nil {
		return nil, fmt.Errorf("sync registry: %w", err)
	}
	if entry := s.Registry.EventType(req.GetName()); entry != nil && auth.Caller(ctx).MaySee(entry.EventType) {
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
	listed := slices.DeleteFunc(s.Registry.EventTypes(), func(entry *registry.EventType) bool {
		return entry.GetArchived() && !req.GetIncludeArchived() || !auth.Caller(ctx).MaySee(entry.EventType)
	})
	page, next, err := paginate(req, listed, (*registry.EventType).GetName)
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
