package svix

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"time"

	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/ringback-dev/ringback/internal/api/paging"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	maxEndpointChannels = 10
	maxEndpointTypes    = 256
)

type endpointIn struct {
	URL         optional[string]            `json:"url"`
	UID         optional[string]            `json:"uid"`
	Description optional[string]            `json:"description"`
	Metadata    optional[map[string]string] `json:"metadata"`
	Disabled    optional[bool]              `json:"disabled"`
	EventTypes  optional[[]string]          `json:"eventTypes"`
	FilterTypes optional[[]string]          `json:"filterTypes"` // The name of eventTypes in the 1.x clients.
	Channels    optional[[]string]          `json:"channels"`
	Version     optional[uint16]            `json:"version"`
	throttleIn

	// These count only for a new endpoint.
	Secret  string            `json:"secret"`
	Headers map[string]string `json:"headers"`
}

func (in endpointIn) types() optional[[]string] { return in.EventTypes.or(in.FilterTypes) }

// endpointFields are those that all responses with an endpoint have.
type endpointFields struct {
	ID          string    `json:"id"`
	UID         *string   `json:"uid"`
	URL         string    `json:"url"`
	Description string    `json:"description"`
	Disabled    bool      `json:"disabled"`
	EventTypes  []string  `json:"eventTypes"`
	FilterTypes []string  `json:"filterTypes"`
	Channels    []string  `json:"channels"`
	Version     int       `json:"version"`
	CreatedAt   time.Time `json:"createdAt"`
	UpdatedAt   time.Time `json:"updatedAt"`
	throttleOut
}

type endpointOut struct {
	endpointFields
	Metadata map[string]string `json:"metadata"`
}

func isDisabled(e *pb.Endpoint) bool { return e.GetState() != pb.EndpointState_ENDPOINT_STATE_ACTIVE }

func showEndpoint(e *pb.Endpoint) *endpointOut {
	types := e.GetEventTypes()
	if slices.Contains(types, "*") {
		types = nil
	}
	version, _ := strconv.Atoi(e.GetAnnotations()[versionAnnotation])
	return &endpointOut{endpointFields{
		ID: e.GetId(), UID: orNull(e.GetAlias()), URL: e.GetUrl(), Description: e.GetDescription(),
		Disabled: isDisabled(e), EventTypes: types, FilterTypes: types, Channels: e.GetSubjects(),
		Version: max(version, 1), throttleOut: throttleOf(e.GetAnnotations()),
		CreatedAt: e.GetCreatedAt().AsTime(), UpdatedAt: e.GetUpdatedAt().AsTime(),
	}, metadataOf(e.GetMetadata())}
}

// readEndpoint validates the request's body and converts it. c.endpoint is nil for a new endpoint.
func (c *call) readEndpoint(replace bool) (endpointIn, *pb.Endpoint, error) {
	in, err := decode[endpointIn](c)
	if err != nil {
		return in, nil, err
	}
	if in.URL.value == "" && (replace || in.URL.given) {
		return in, nil, invalid("url", "is required")
	}
	if in.Version.set && in.Version.value == 0 {
		return in, nil, invalid("version", "must be at least 1")
	}
	if err := cmp.Or(
		c.checkUID("uid", in.UID, endpointPrefix),
		c.checkNames("channels", in.Channels, maxEndpointChannels),
		c.checkNames("eventTypes", in.types(), maxEndpointTypes),
	); err != nil {
		return in, nil, err
	}
	annotations := withNumber(c.endpoint.GetAnnotations(), throttleRateAnnotation, in.rate(), replace)
	return in, &pb.Endpoint{
		Url: in.URL.value, Alias: in.UID.value, Description: in.Description.value, Metadata: in.Metadata.value,
		EventTypes: in.types().value, Subjects: in.Channels.value,
		Annotations: withNumber(annotations, versionAnnotation, in.Version, replace),
	}, c.checkRegistered(in.types().value)
}

func (c *call) checkRegistered(eventTypes []string) error {
	for _, name := range eventTypes {
		entry, err := c.admin.GetEventType(c.ctx, &pb.GetEventTypeRequest{Name: name})
		if isNotFound(err) || entry.GetArchived() {
			return invalid("eventTypes", "the event type %q does not exist, or is archived: create it first", name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *call) findEndpoint() error { return c.findEndpointByName(c.r.PathValue("endpoint")) }

func (c *call) findEndpointByName(name string) (err error) {
	c.endpoint, err = c.admin.GetEndpoint(c.ctx,
		&pb.GetEndpointRequest{TenantId: c.tenant.GetId(), Id: name, ByAlias: true})
	return err
}

func (c *call) listEndpoints() (response, error) {
	p, err := c.orderedPosition("descending")
	if err != nil {
		return response{}, err
	}
	request := &pb.ListEndpointsRequest{
		TenantId: c.tenant.GetId(), StartAfter: p.after, Descending: p.descending, PageSize: p.pageSize(),
	}
	endpoints := paging.All(c.ctx, c.admin.ListEndpoints, request, (*pb.ListEndpointsResponse).GetEndpoints)
	return list(p, endpoints, (*pb.Endpoint).GetId, func(e *pb.Endpoint) (*endpointOut, error) {
		return showEndpoint(e), nil
	})
}

func (c *call) createEndpoint() (response, error) {
	in, endpoint, err := c.readEndpoint(true)
	if err != nil {
		return response{}, err
	}
	endpoint.Id, endpoint.Profile = c.newID(endpointPrefix), pb.Profile_PROFILE_SVIX
	endpoint.Secret, endpoint.Headers = in.Secret, in.Headers
	endpoint, err = c.admin.CreateEndpoint(c.ctx,
		&pb.CreateEndpointRequest{TenantId: c.tenant.GetId(), Endpoint: endpoint, Paused: in.Disabled.value})
	if err != nil {
		return response{}, err
	}
	return reply(http.StatusCreated, showEndpoint(endpoint))
}

func (c *call) getEndpoint() (response, error) { return reply(http.StatusOK, showEndpoint(c.endpoint)) }

func (c *call) putEndpoint() (response, error) {
	switch err := c.findEndpoint(); {
	case isNotFound(err):
		return c.createEndpoint()
	case err != nil:
		return response{}, err
	}
	return c.updateEndpoint(true)
}

func (c *call) patchEndpoint() (response, error) { return c.updateEndpoint(false) }

// updateEndpoint changes only the fields that Svix's API has, so that settings made through the gRPC API stay.
func (c *call) updateEndpoint(replace bool) (response, error) {
	in, changes, err := c.readEndpoint(replace)
	if err != nil {
		return response{}, err
	}
	endpoint, err := c.changeEndpoint(changes, changedPaths(replace, map[string]bool{
		"url": in.URL.given, "alias": in.UID.given, "description": in.Description.given, "metadata": in.Metadata.given,
		"event_types": in.types().given, "subjects": in.Channels.given, "annotations": in.rate().given || in.Version.given,
	})...)
	switch tenantID, endpointID := c.tenant.GetId(), c.endpoint.GetId(); {
	case err != nil, !replace && !in.Disabled.given, in.Disabled.value == isDisabled(endpoint):
	case in.Disabled.value:
		endpoint, err = c.admin.PauseEndpoint(c.ctx, &pb.PauseEndpointRequest{TenantId: tenantID, Id: endpointID})
	default:
		endpoint, err = c.admin.ResumeEndpoint(c.ctx, &pb.ResumeEndpointRequest{TenantId: tenantID, Id: endpointID})
	}
	if err != nil {
		return response{}, err
	}
	return reply(http.StatusOK, showEndpoint(endpoint))
}

func (c *call) changeEndpoint(changes *pb.Endpoint, paths ...string) (*pb.Endpoint, error) {
	if paths == nil {
		changes = &pb.Endpoint{} // Without a mask, the fields that are set would be changed.
	}
	return c.admin.UpdateEndpoint(c.ctx, &pb.UpdateEndpointRequest{
		TenantId: c.tenant.GetId(), Id: c.endpoint.GetId(), Endpoint: changes,
		UpdateMask: &fieldmaskpb.FieldMask{Paths: paths},
	})
}

func (c *call) deleteEndpoint() (response, error) {
	_, err := c.admin.DeleteEndpoint(c.ctx, &pb.DeleteEndpointRequest{TenantId: c.tenant.GetId(), Id: c.endpoint.GetId()})
	return noContent(err)
}
