package console

import (
	"net/http"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A search is the filters above the list of deliveries.
type search struct{ Text, State, Endpoint, Type, Since string }

type deliveriesPage struct {
	Search     search
	Filtered   bool
	Live       bool
	Deliveries []*pb.Delivery
	Pager      pager

	// What the filters suggest.
	Endpoints []*pb.Endpoint
	Catalogue []*pb.EventType
}

func (c *console) listDeliveries(v *visit) error {
	s := search{strings.TrimSpace(v.param("q")), v.param("state"), strings.TrimSpace(v.param("endpoint")), strings.TrimSpace(v.param("type")), v.param("since")}
	if _, ok := id.Delivery.Parse(s.Text); ok {
		return v.redirect(c.link("delivery", "tenant", v.Tenant, "id", s.Text))
	}
	request, err := s.request(time.Now())
	if err != nil {
		return err
	}
	request.TenantId, request.PageToken = v.Tenant, v.param("page")
	list, err := c.query.ListDeliveries(v.ctx, request)
	if err != nil {
		return err
	}
	page := deliveriesPage{
		Search: s, Filtered: s != search{}, Live: v.param("live") != "",
		Deliveries: list.GetDeliveries(), Pager: c.pager(v, list.GetNextPageToken()),
	}
	if !page.Live { // A live page is fetched again and again. Filters work without suggestions, so errors are passed over.
		endpoints, _ := c.admin.ListEndpoints(v.ctx, &pb.ListEndpointsRequest{TenantId: v.Tenant})
		page.Endpoints = endpoints.GetEndpoints()
		page.Catalogue, _ = c.catalogue(v)
	}
	return c.render(v, http.StatusOK, "deliveries", page)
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
		state, err := lenient.Enum(pb.DeliveryState(0).Descriptor(), name)
		if err != nil {
			return nil, invalid("state", err)
		}
		request.States = append(request.States, pb.DeliveryState(state))
	}
	if s.Since != "" {
		age, err := lenient.Duration(s.Since)
		if err != nil {
			return nil, invalid("since", err)
		}
		request.From = timestamppb.New(now.Add(-age))
	}
	return request, nil
}

type deliveryPage struct {
	Delivery *pb.Delivery
	Next     string
	Endpoint *pb.Endpoint // Nil if it was deleted.
	Event    *pb.Event    // Nil if it is gone, or is a broadcast that the tenant may not open.
	Payload  *excerpt     // Nil for the same reasons, or if it was erased.
	Attempts []*pb.Attempt
	Pager    pager
}

func (c *console) showDelivery(v *visit) error {
	delivery, err := c.query.GetDelivery(v.ctx, &pb.GetDeliveryRequest{TenantId: v.Tenant, Id: v.param("id")})
	if status.Code(err) == codes.NotFound && v.param("done") == "tested" {
		v.w.Header().Set("Refresh", "1")
		return c.render(v, http.StatusAccepted, "message", messagePage{"On its way", "The delivery shows here as soon as it is on record."})
	}
	if err != nil {
		return err
	}
	tenant, page := delivery.GetTenantId(), deliveryPage{Delivery: delivery}

	var calls errgroup.Group
	calls.Go(func() error {
		list, err := c.query.ListAttempts(v.ctx, &pb.ListAttemptsRequest{TenantId: tenant, Id: delivery.GetId(), PageToken: v.param("page")})
		page.Attempts, page.Pager = list.GetAttempts(), c.pager(v, list.GetNextPageToken())
		return err
	})
	calls.Go(func() (err error) {
		page.Endpoint, err = c.admin.GetEndpoint(v.ctx, &pb.GetEndpointRequest{TenantId: tenant, Id: delivery.GetEndpointId()})
		return unlessAbsent(err)
	})
	calls.Go(func() (err error) {
		page.Event, err = c.query.GetEvent(v.ctx, &pb.GetEventRequest{TenantId: tenant, Id: delivery.GetEventId()})
		return unlessAbsent(err)
	})
	calls.Go(func() (err error) {
		page.Payload, err = c.payloadExcerpt(v.ctx, tenant, delivery.GetEventId())
		return unlessAbsent(err)
	})
	if err := calls.Wait(); err != nil {
		return err
	}
	page.Next = describe.Next(delivery, page.Endpoint, time.Now())
	return c.render(v, http.StatusOK, "delivery", page)
}

// unlessAbsent drops the errors that only say that a part of a page has nothing to show.
func unlessAbsent(err error) error {
	switch status.Code(err) {
	case codes.NotFound, codes.FailedPrecondition, codes.PermissionDenied:
		return nil
	default:
		return err
	}
}

func (c *console) retryDelivery(v *visit) error {
	if _, err := c.ingest.RetryDelivery(v.ctx, &pb.RetryDeliveryRequest{TenantId: v.Tenant, Id: v.param("id")}); err != nil {
		return err
	}
	return v.redirect(c.link("delivery", "tenant", v.Tenant, "id", v.param("id"), "done", "retried"))
}

func (c *console) cancelDelivery(v *visit) error {
	if _, err := c.ingest.CancelDelivery(v.ctx, &pb.CancelDeliveryRequest{TenantId: v.Tenant, Id: v.param("id")}); err != nil {
		return err
	}
	return v.redirect(c.link("delivery", "tenant", v.Tenant, "id", v.param("id"), "done", "cancelled"))
}
