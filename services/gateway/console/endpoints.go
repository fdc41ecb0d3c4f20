package console

import (
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	"github.com/ringback-dev/ringback/internal/api/paging"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// localTimeLayout is the format of the value of an <input type="datetime-local">.
const localTimeLayout = "2006-01-02T15:04"

type endpointsPage struct {
	Endpoints []*pb.Endpoint
	Unhealthy bool // Only those that need attention are listed.
	Pager     pager
	Search    string
}

func (c *console) listEndpoints(req *pageRequest) error {
	unhealthy := req.param("show") == "attention"
	request := &pb.ListEndpointsRequest{
		TenantId: req.Tenant, NeedsAttention: unhealthy, Search: req.param("q"), PageToken: req.param("page"),
	}
	if req.wantsCSV() {
		return exportList(req, "endpoints", c.admin.ListEndpoints, request, (*pb.ListEndpointsResponse).GetEndpoints)
	}
	list, err := c.admin.ListEndpoints(req.ctx, request)
	if err != nil {
		return err
	}
	return c.render(req, http.StatusOK, "endpoints", endpointsPage{
		worstFirst(list.GetEndpoints()), unhealthy, c.pager(req, list.GetNextPageToken()), request.GetSearch(),
	})
}

type endpointPage struct {
	endpointHealth
	Reveal     bool
	Activity   *activity // Nil while the history is unavailable.
	Recent     []*pb.Delivery
	Catalogue  []*pb.EventType
	Replay     *pb.Replay
	ReplayFrom string
	Missed     *recoveryForm // Nil unless the user could recover deliveries.

	FilterErrors []*pb.Event // The latest events for which the filter failed.
	CancelFrom   string      // The page token with which to continue cancelling unsubscribed types.
}

func (c *console) showEndpoint(req *pageRequest) error { return c.renderEndpoint(req, false) }

// revealSecret shows the endpoint with its secret. It handles a POST, so that no bookmark or browser history entry
// reveals the secret.
func (c *console) revealSecret(req *pageRequest) error { return c.renderEndpoint(req, true) }

func (c *console) renderEndpoint(req *pageRequest, reveal bool) error {
	endpoint, err := c.admin.GetEndpoint(req.ctx, &pb.GetEndpointRequest{TenantId: req.Tenant, Id: req.param("id")})
	if err != nil {
		return err
	}
	page := endpointPage{Reveal: reveal, ReplayFrom: time.Now().UTC().Add(-24 * time.Hour).Format(localTimeLayout)}
	page.CancelFrom = req.param("cancel_from")

	var calls errgroup.Group
	calls.Go(func() error {
		window := chooseWindow(req.param("window"))
		stats, err := c.query.GetEndpointStats(req.ctx, &pb.GetEndpointStatsRequest{
			TenantId: req.Tenant, Id: endpoint.GetId(), Window: window.span(), Step: window.step(),
		})
		page.Activity = newActivity(stats, window, func(key string) string { return c.endpointLink(req, "window", key) })
		return ignoreUnavailable(err)
	})
	calls.Go(func() (err error) {
		page.Recent, err = c.recent(req, req.Tenant, endpoint.GetId())
		page.endpointHealth = newEndpointHealth(endpoint, page.Recent)
		return err
	})
	calls.Go(func() (err error) {
		page.Catalogue, err = c.catalogue(req)
		return err
	})
	if endpoint.GetFilter() != "" {
		calls.Go(func() (err error) {
			page.FilterErrors, err = c.filterErrors(req, endpoint)
			return err
		})
	}
	if req.CanManage() {
		calls.Go(func() error {
			page.Missed = c.missedDeliveries(req, endpoint)
			return nil
		})
	}
	if replay := req.param("replay"); replay != "" {
		calls.Go(func() (err error) {
			page.Replay, err = c.ingest.GetReplay(req.ctx, &pb.GetReplayRequest{TenantId: req.Tenant, Id: replay})
			return err
		})
	}
	if err := calls.Wait(); err != nil {
		return err
	}
	return c.render(req, http.StatusOK, "endpoint", page)
}

func (c *console) catalogue(req *pageRequest) ([]*pb.EventType, error) {
	return paging.Collect(paging.All(req.ctx, c.admin.ListEventTypes, &pb.ListEventTypesRequest{},
		(*pb.ListEventTypesResponse).GetEventTypes))
}

func (c *console) pauseEndpoint(req *pageRequest) error {
	endpoint, err := c.admin.PauseEndpoint(req.ctx, &pb.PauseEndpointRequest{TenantId: req.Tenant, Id: req.param("id")})
	if err != nil {
		return err
	}
	if !describe.HoldsDeliveries(endpoint) {
		return req.redirect(c.endpointLink(req, "done", "stopped"))
	}
	return req.redirect(c.endpointLink(req, "done", "paused"))
}

func (c *console) resumeEndpoint(req *pageRequest) error {
	request := &pb.ResumeEndpointRequest{TenantId: req.Tenant, Id: req.param("id")}
	endpoint, err := c.admin.ResumeEndpoint(req.ctx, request)
	if err != nil {
		return err
	}
	if !describe.HoldsDeliveries(endpoint) {
		return req.redirect(c.endpointLink(req, "done", "restarted"))
	}
	return req.redirect(c.endpointLink(req, "done", "resumed"))
}

func (c *console) rotateSecret(req *pageRequest) error {
	overlap, err := lenient.Duration(req.r.PostFormValue("overlap"))
	if err != nil {
		return invalid("overlap", err)
	}
	request := &pb.RotateSecretRequest{TenantId: req.Tenant, Id: req.param("id"), Overlap: durationpb.New(overlap)}
	if _, err := c.admin.RotateSecret(req.ctx, request); err != nil {
		return err
	}
	return req.redirect(c.endpointLink(req, "done", "rotated"))
}

func (c *console) testEndpoint(req *pageRequest) error {
	sent, err := c.admin.TestEndpoint(req.ctx, &pb.TestEndpointRequest{
		TenantId: req.Tenant, Id: req.param("id"), Type: req.r.PostFormValue("type"),
	})
	if err != nil {
		return err
	}
	return req.redirect(c.link("delivery", "tenant", req.Tenant, "id", sent.GetDeliveryId(), "done", "tested"))
}

func (c *console) replayEndpoint(req *pageRequest) error {
	from, err := time.Parse(localTimeLayout, req.r.PostFormValue("from"))
	if err != nil {
		return status.Error(codes.InvalidArgument, "choose the date and time to replay from")
	}
	replay, err := c.ingest.ReplayDeliveries(req.ctx, &pb.ReplayDeliveriesRequest{
		TenantId: req.Tenant, Id: req.param("id"), From: timestamppb.New(from),
	})
	if err != nil {
		return err
	}
	return req.redirect(c.endpointLink(req, "replay", replay.GetId()))
}

func (c *console) deleteEndpoint(req *pageRequest) error {
	_, err := c.admin.DeleteEndpoint(req.ctx, &pb.DeleteEndpointRequest{TenantId: req.Tenant, Id: req.param("id")})
	if err != nil {
		return err
	}
	return req.redirect(c.link("endpoints", "tenant", req.Tenant, "done", "deleted"))
}

// endpointLink returns the URL of the current endpoint's page, with one extra query parameter.
func (c *console) endpointLink(req *pageRequest, name, value string) string {
	return c.link("endpoint", "tenant", req.Tenant, "id", req.param("id"), name, value)
}

// invalid returns an error for a form field, in the same format as the services use.
func invalid(field string, err error) error {
	return status.Errorf(codes.InvalidArgument, "%s: %v", field, err)
}
