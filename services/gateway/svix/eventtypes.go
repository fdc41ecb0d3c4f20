package svix

import (
	"cmp"
	"encoding/json"
	"net/http"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/fieldmaskpb"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/ringback-dev/ringback/internal/api/paging"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

type eventTypeIn struct {
	Name         string                    `json:"name"`
	Description  optional[string]          `json:"description"`
	Schemas      optional[json.RawMessage] `json:"schemas"`
	Archived     optional[bool]            `json:"archived"`
	Deprecated   optional[bool]            `json:"deprecated"`
	FeatureFlag  optional[string]          `json:"featureFlag"`
	FeatureFlags optional[[]string]        `json:"featureFlags"`
}

type eventTypeOut struct {
	Name         string           `json:"name"`
	Description  string           `json:"description"`
	Schemas      *structpb.Struct `json:"schemas"`
	Archived     bool             `json:"archived"`
	Deprecated   bool             `json:"deprecated"`
	FeatureFlag  *string          `json:"featureFlag"`
	FeatureFlags []string         `json:"featureFlags"`
	CreatedAt    time.Time        `json:"createdAt"`
	UpdatedAt    time.Time        `json:"updatedAt"`
}

// schemasOf returns a type's schemas by version. A schema that was set through the gRPC API counts as version 1.
func schemasOf(entry *pb.EventType) *structpb.Struct {
	if entry.GetSchemaVersions() != nil || entry.GetSchema() == nil {
		return entry.GetSchemaVersions()
	}
	return &structpb.Struct{Fields: map[string]*structpb.Value{"1": structpb.NewStructValue(entry.GetSchema())}}
}

func showEventType(entry *pb.EventType) *eventTypeOut {
	out := &eventTypeOut{
		Name: entry.GetName(), Description: entry.GetDescription(), Schemas: schemasOf(entry),
		Archived: entry.GetArchived(), Deprecated: entry.GetDeprecated(), FeatureFlags: entry.GetFeatureFlags(),
		CreatedAt: entry.GetCreatedAt().AsTime(), UpdatedAt: entry.GetUpdatedAt().AsTime(),
	}
	if len(out.FeatureFlags) > 0 {
		out.FeatureFlag = &out.FeatureFlags[0]
	}
	return out
}

// readEventType validates the request's body and converts it. The name is the path's, or else the body's. The request
// leaves the type's enforced schema and its example as they are, because Svix's API does not have them.
func (c *call) readEventType(replace bool) (*pb.PutEventTypeRequest, error) {
	in, err := decode[eventTypeIn](c)
	if err != nil {
		return nil, err
	}
	if !in.Description.set && (replace || in.Description.given) {
		return nil, invalid("description", "is required")
	}
	entry := &pb.EventType{
		Description: in.Description.value, Archived: in.Archived.value, Deprecated: in.Deprecated.value,
		FeatureFlags: in.FeatureFlags.value,
	}
	if in.FeatureFlag.set && len(in.FeatureFlags.value) == 0 {
		entry.FeatureFlags = []string{in.FeatureFlag.value}
	}
	if in.Schemas.set {
		entry.SchemaVersions = &structpb.Struct{}
		if err := entry.GetSchemaVersions().UnmarshalJSON(in.Schemas.value); err != nil {
			return nil, invalid("schemas", "must be an object that maps versions to JSON Schemas")
		}
	}
	paths := changedPaths(replace, map[string]bool{
		"description": in.Description.given, "schema_versions": in.Schemas.given, "archived": in.Archived.given,
		"deprecated": in.Deprecated.given, "feature_flags": in.FeatureFlag.given || in.FeatureFlags.given,
	})
	return &pb.PutEventTypeRequest{
		Name: cmp.Or(c.r.PathValue("name"), in.Name), EventType: entry,
		UpdateMask: &fieldmaskpb.FieldMask{Paths: append(paths, "name")}, // An empty mask would replace everything.
	}, nil
}

func (c *call) listEventTypes() (response, error) {
	p, positionErr := c.orderedPosition("ascending")
	archived, archivedErr := c.boolParam("include_archived", false)
	withContent, contentErr := c.boolParam("with_content", false)
	if err := cmp.Or(positionErr, archivedErr, contentErr); err != nil {
		return response{}, err
	}
	request := &pb.ListEventTypesRequest{
		StartAfter: p.after, Descending: p.descending, IncludeArchived: archived, PageSize: p.pageSize(),
	}
	entries := paging.All(c.ctx, c.admin.ListEventTypes, request, (*pb.ListEventTypesResponse).GetEventTypes)
	return list(p, entries, (*pb.EventType).GetName, func(entry *pb.EventType) (*eventTypeOut, error) {
		out := showEventType(entry)
		if !withContent {
			out.Schemas = nil
		}
		return out, nil
	})
}

func (c *call) createEventType() (response, error) {
	request, err := c.readEventType(true)
	if err := cmp.Or(err, c.checkName("name", request.GetName())); err != nil {
		return response{}, err
	}
	request.CreateOnly = true
	entry, err := c.admin.PutEventType(c.ctx, request)
	if status.Code(err) == codes.AlreadyExists {
		err = &apiError{status: http.StatusConflict, code: "event_type_exists", detail: status.Convert(err).Message()}
	}
	if err != nil {
		return response{}, err
	}
	return reply(http.StatusCreated, showEventType(entry))
}

func (c *call) getEventType() (response, error) {
	entry, err := c.admin.GetEventType(c.ctx, &pb.GetEventTypeRequest{Name: c.r.PathValue("name")})
	if err != nil {
		return response{}, err
	}
	return reply(http.StatusOK, showEventType(entry))
}

func (c *call) putEventType() (response, error) {
	result, err := c.updateEventType(true)
	if isNotFound(err) {
		return c.createEventType()
	}
	return result, err
}

func (c *call) patchEventType() (response, error) { return c.updateEventType(false) }

func (c *call) updateEventType(replace bool) (response, error) {
	request, err := c.readEventType(replace)
	if err != nil {
		return response{}, err
	}
	entry, err := c.admin.PutEventType(c.ctx, request)
	if err != nil {
		return response{}, err
	}
	return reply(http.StatusOK, showEventType(entry))
}

func (c *call) deleteEventType() (response, error) {
	expunge, err := c.boolParam("expunge", false)
	switch name := c.r.PathValue("name"); {
	case err != nil:
	case expunge:
		_, err = c.admin.DeleteEventType(c.ctx, &pb.DeleteEventTypeRequest{Name: name})
	default:
		_, err = c.admin.PutEventType(c.ctx, &pb.PutEventTypeRequest{
			Name: name, EventType: &pb.EventType{Archived: true},
			UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"archived"}},
		})
	}
	return noContent(err)
}
