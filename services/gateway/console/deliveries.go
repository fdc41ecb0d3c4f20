package console

import (
	"net/http"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// search holds the filters above the list of deliveries.
type search struct{ Text, State, Endpoint, Type, Since string }

type deliveriesPage struct {
	Search     search
	Filtered   bool
	Live       bool
	Deliveries []*pb.Delivery
	Pager      pager

	// Suggestions for the filter fields.
	Endpoints []*pb.Endpoint
	Catalogue []*pb.EventType
}

func (c *console) listDeliveries(req *pageRequest) error {
	s := search{
		Text:     strings.TrimSpace(req.param("q")),
		State:    req.param("state"),
		Endpoint: strings.TrimSpace(req.param("endpoint")),
		Type:     strings.TrimSpace(req.param("type")),
		Since:    req.param("since"),
	}
	if _, ok := id.Delivery.Parse(s.Text); ok {
		return req.redirect(c.link("delivery", "tenant", req.Tenant, "id", s.Text))
	}
	request, err := s.request(time.Now())
	if err != nil {
		return err
	}
	request.TenantId, request.PageToken = req.Tenant, req.param("page")
	if req.wantsCSV() {
		return exportList(req, "deliveries", c.query.ListDeliveries, request, (*pb.ListDeliveriesResponse).GetDeliveries)
	}
	list, err := c.query.ListDeliveries(req.ctx, request)
	if err != nil {
		return err
	}
	page := deliveriesPage{
		Search: s, Filtered: s != search{}, Live: req.param("live") != "",
		Deliveries: list.GetDeliveries(), Pager: c.pager(req, list.GetNextPageToken()),
	}
	// A live page is polled, so it skips the suggestions. They are optional, so their errors are ignored.
	if !page.Live {
		endpoints, _ := c.admin.ListEndpoints(req.ctx, &pb.ListEndpointsRequest{TenantId: req.Tenant})
		page.Endpoints = endpoints.GetEndpoints()
		page.Catalogue, _ = c.catalogue(req)
	}
	return c.render(req, http.StatusOK, "deliveries", page)
}

func (s search) request(now time.Time) (*pb.ListDeliveriesRequest, error) {
	request := &pb.ListDeliveriesRequest{Type: s.Type}
	if _, ok := id.Event.Parse(s.Text); ok {
		request.EventId = s.Text
	} else {
		request.Reference = s.Text
	}
	if s.Endpoint != "" {
		request.EndpointIds = []string{s.Endpoint}
	}
	for name := range strings.FieldsSeq(s.State) {
		if name == "failed" {
			request.Failing = true
			continue
		}
		state, err := lenient.Enum(pb.DeliveryState(0).Descriptor(), name)
		if err != nil {
			return nil, invalid("state", err)
		}
		request.States = append(request.States, pb.DeliveryState(state))
	}
	var err error
	request.From, err = parseSince(s.Since, now)
	return request, err
}

type deliveryPage struct {
	Delivery *pb.Delivery
	Next     string
	Endpoint *pb.Endpoint // Nil if it was deleted.
	Event    *pb.Event    // Nil if it no longer exists, or is a broadcast that the tenant may not read.
	Payload  *excerpt     // Nil for the same reasons, or if it was erased.
	Attempts []*pb.Attempt
	Pager    pager

	Request   *pb.RequestPreview
	NoRequest string // Why Request is nil.
}

func (c *console) showDelivery(req *pageRequest) error {
	delivery, err := c.query.GetDelivery(req.ctx, &pb.GetDeliveryRequest{TenantId: req.Tenant, Id: req.param("id")})
	if status.Code(err) == codes.NotFound && req.param("done") == "tested" {
		req.w.Header().Set("Refresh", "1")
		return c.render(req, http.StatusAccepted, "message", messagePage{
			"On its way", "The delivery shows here as soon as it is on record.",
		})
	}
	if err != nil {
		return err
	}
	tenant, page := delivery.GetTenantId(), deliveryPage{Delivery: delivery}
	if req.wantsCSV() {
		return exportList(req, "attempts", c.query.ListAttempts,
			&pb.ListAttemptsRequest{TenantId: tenant, Id: delivery.GetId()}, (*pb.ListAttemptsResponse).GetAttempts)
	}

	var calls errgroup.Group
	calls.Go(func() error {
		list, err := c.query.ListAttempts(req.ctx, &pb.ListAttemptsRequest{
			TenantId: tenant, Id: delivery.GetId(), PageToken: req.param("page"),
		})
		page.Attempts, page.Pager = list.GetAttempts(), c.pager(req, list.GetNextPageToken())
		return err
	})
	calls.Go(func() (err error) {
		page.Endpoint, err = c.admin.GetEndpoint(req.ctx, &pb.GetEndpointRequest{
			TenantId: tenant, Id: delivery.GetEndpointId(),
		})
		return ignoreMissing(err)
	})
	calls.Go(func() (err error) {
		page.Event, err = c.query.GetEvent(req.ctx, &pb.GetEventRequest{TenantId: tenant, Id: delivery.GetEventId()})
		return ignoreMissing(err)
	})
	calls.Go(func() (err error) {
		page.Payload, err = c.payloadExcerpt(req.ctx, tenant, delivery.GetEventId())
		return ignoreMissing(err)
	})
	calls.Go(func() (err error) {
		page.Request, err = c.query.PreviewRequest(req.ctx, &pb.PreviewRequestRequest{TenantId: tenant, Id: delivery.GetId()})
		if status.Code(err) == codes.Unimplemented { // Query is still of an earlier release.
			page.NoRequest = "it can be shown once the upgrade is finished"
			return nil
		}
		page.NoRequest = status.Convert(err).Message()
		return ignoreMissing(err)
	})
	if err := calls.Wait(); err != nil {
		return err
	}
	page.Next = describe.Next(delivery, page.Endpoint, time.Now())
	return c.render(req, http.StatusOK, "delivery", page)
}

// ignoreMissing returns nil for the errors that only mean that a section of a page has nothing to show.
func ignoreMissing(err error) error {
	switch status.Code(err) {
	case codes.NotFound, codes.FailedPrecondition, codes.PermissionDenied:
		return nil
	default:
		return err
	}
}

func (c *console) retryDelivery(req *pageRequest) error {
	_, err := c.ingest.RetryDelivery(req.ctx, &pb.RetryDeliveryRequest{TenantId: req.Tenant, Id: req.param("id")})
	if err != nil {
		return err
	}
	return req.redirect(c.link("delivery", "tenant", req.Tenant, "id", req.param("id"), "done", "retried"))
}

func (c *console) cancelDelivery(req *pageRequest) error {
	_, err := c.ingest.CancelDelivery(req.ctx, &pb.CancelDeliveryRequest{TenantId: req.Tenant, Id: req.param("id")})
	if err != nil {
		return err
	}
	return req.redirect(c.link("delivery", "tenant", req.Tenant, "id", req.param("id"), "done", "cancelled"))
}
