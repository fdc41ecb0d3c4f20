package console

import (
	"net/http"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/lenient"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// eventSearch holds the filters above the list of events.
type eventSearch struct{ Text, Type, Subject, Contains, Show, Since, FilterError string }

type eventsPage struct {
	Search    eventSearch
	Filtered  bool
	Events    []*pb.Event
	Pager     pager
	Catalogue []*pb.EventType
}

func (c *console) listEvents(req *pageRequest) error {
	param := func(name string) string { return strings.TrimSpace(req.param(name)) }
	s := eventSearch{
		Text: param("q"), Type: param("type"), Subject: param("subject"), Contains: param("contains"),
		Show: param("show"), Since: param("since"), FilterError: param("filter_error"),
	}
	if _, ok := id.Event.Parse(s.Text); ok {
		return req.redirect(c.link("event", "tenant", req.Tenant, "id", s.Text))
	}
	from, err := parseSince(s.Since, time.Now())
	if err != nil {
		return err
	}
	request := &pb.ListEventsRequest{
		TenantId: req.Tenant, Reference: s.Text, Type: s.Type, Subject: s.Subject, Contains: s.Contains,
		Unmatched: s.Show == "unmatched", From: from, FilterErrorEndpointId: s.FilterError, PageToken: req.param("page"),
	}
	if req.wantsCSV() {
		return exportList(req, "events", c.query.ListEvents, request, (*pb.ListEventsResponse).GetEvents)
	}
	list, err := c.query.ListEvents(req.ctx, request)
	if err != nil {
		return err
	}
	page := eventsPage{
		Search: s, Filtered: s != eventSearch{}, Events: list.GetEvents(), Pager: c.pager(req, list.GetNextPageToken()),
	}
	page.Catalogue, _ = c.catalogue(req) // It only provides suggestions.
	return c.render(req, http.StatusOK, "events", page)
}

// parseSince returns the start of a period such as "24h" that ends now. It returns nil for an empty period.
func parseSince(period string, now time.Time) (*timestamppb.Timestamp, error) {
	if period == "" {
		return nil, nil
	}
	age, err := lenient.Duration(period)
	if err != nil {
		return nil, invalid("since", err)
	}
	return timestamppb.New(now.Add(-age)), nil
}

type eventPage struct {
	Event   *pb.Event
	Payload *excerpt // Nil if it was erased, or is of a broadcast that the tenant may not read.
	Matches []*pb.EndpointMatch
	Pager   pager
}

func (c *console) showEvent(req *pageRequest) error {
	const matchesPerPage = 50
	request := &pb.ExplainEventRequest{
		TenantId: req.Tenant, Id: req.param("id"), PageSize: matchesPerPage, PageToken: req.param("page"),
	}
	if req.wantsCSV() {
		return exportList(req, "matches", c.query.ExplainEvent, request, (*pb.ExplainEventResponse).GetMatches)
	}
	var page eventPage
	var calls errgroup.Group
	calls.Go(func() (err error) {
		page.Event, err = c.query.GetEvent(req.ctx, &pb.GetEventRequest{TenantId: req.Tenant, Id: req.param("id")})
		return err
	})
	calls.Go(func() error {
		list, err := c.query.ExplainEvent(req.ctx, request)
		page.Matches, page.Pager = list.GetMatches(), c.pager(req, list.GetNextPageToken())
		return err
	})
	calls.Go(func() (err error) {
		page.Payload, err = c.payloadExcerpt(req.ctx, req.Tenant, req.param("id"))
		return ignoreMissing(err)
	})
	if err := calls.Wait(); err != nil {
		return err
	}
	return c.render(req, http.StatusOK, "event", page)
}

// filterErrors returns the latest events for which an endpoint's filter failed.
func (c *console) filterErrors(req *pageRequest, endpoint *pb.Endpoint) ([]*pb.Event, error) {
	const shown = 3
	list, err := c.query.ListEvents(req.ctx, &pb.ListEventsRequest{
		TenantId: req.Tenant, FilterErrorEndpointId: endpoint.GetId(), PageSize: shown,
	})
	if status.Code(err) == codes.Unimplemented { // Query is still of an earlier release.
		return nil, nil
	}
	return list.GetEvents(), ignoreUnavailable(err)
}
