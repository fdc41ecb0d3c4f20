package console

import (
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/lenient"
	"github.com/ringback-dev/ringback/internal/api/paging"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// localTimeLayout is how an <input type="datetime-local"> spells its value.
const localTimeLayout = "2006-01-02T15:04"

type endpointsPage struct {
	Endpoints []*pb.Endpoint
	Troubled  bool // Only those that need attention are listed.
	Pager     pager
}

func (c *console) listEndpoints(v *visit) error {
	troubled := v.param("show") == "attention"
	list, err := c.admin.ListEndpoints(v.ctx, &pb.ListEndpointsRequest{TenantId: v.Tenant, NeedsAttention: troubled, PageToken: v.param("page")})
	if err != nil {
		return err
	}
	return c.render(v, http.StatusOK, "endpoints", endpointsPage{worstFirst(list.GetEndpoints()), troubled, c.pager(v, list.GetNextPageToken())})
}

type endpointPage struct {
	trouble
	Reveal     bool
	Activity   *activity // Nil while the history is away.
	Recent     []*pb.Delivery
	Catalogue  []*pb.EventType
	Replay     *pb.Replay
	ReplayFrom string
}

func (c *console) showEndpoint(v *visit) error { return c.renderEndpoint(v, false) }

// revealSecret answers a form, not a link, so that no bookmark or history entry opens on the secret.
func (c *console) revealSecret(v *visit) error { return c.renderEndpoint(v, true) }

func (c *console) renderEndpoint(v *visit, reveal bool) error {
	endpoint, err := c.admin.GetEndpoint(v.ctx, &pb.GetEndpointRequest{TenantId: v.Tenant, Id: v.param("id")})
	if err != nil {
		return err
	}
	page := endpointPage{Reveal: reveal, ReplayFrom: time.Now().UTC().Add(-24 * time.Hour).Format(localTimeLayout)}

	var calls errgroup.Group
	calls.Go(func() error {
		window := chooseWindow(v.param("window"))
		stats, err := c.query.GetEndpointStats(v.ctx, &pb.GetEndpointStatsRequest{TenantId: v.Tenant, Id: endpoint.GetId(), Window: window.span(), Step: window.step()})
		page.Activity = newActivity(stats, window, func(key string) string { return c.endpointLink(v, "window", key) })
		return unlessAway(err)
	})
	calls.Go(func() (err error) {
		page.Recent, err = c.recent(v, v.Tenant, endpoint.GetId())
		page.trouble = newTrouble(endpoint, page.Recent)
		return err
	})
	calls.Go(func() (err error) {
		page.Catalogue, err = c.catalogue(v)
		return err
	})
	if replay := v.param("replay"); replay != "" {
		calls.Go(func() (err error) {
			page.Replay, err = c.ingest.GetReplay(v.ctx, &pb.GetReplayRequest{TenantId: v.Tenant, Id: replay})
			return err
		})
	}
	if err := calls.Wait(); err != nil {
		return err
	}
	return c.render(v, http.StatusOK, "endpoint", page)
}

func (c *console) catalogue(v *visit) ([]*pb.EventType, error) {
	return paging.Collect(paging.All(v.ctx, c.admin.ListEventTypes, &pb.ListEventTypesRequest{}, (*pb.ListEventTypesResponse).GetEventTypes))
}

func (c *console) pauseEndpoint(v *visit) error {
	if _, err := c.admin.PauseEndpoint(v.ctx, &pb.PauseEndpointRequest{TenantId: v.Tenant, Id: v.param("id")}); err != nil {
		return err
	}
	return v.redirect(c.endpointLink(v, "done", "paused"))
}

func (c *console) resumeEndpoint(v *visit) error {
	if _, err := c.admin.ResumeEndpoint(v.ctx, &pb.ResumeEndpointRequest{TenantId: v.Tenant, Id: v.param("id")}); err != nil {
		return err
	}
	return v.redirect(c.endpointLink(v, "done", "resumed"))
}

func (c *console) rotateSecret(v *visit) error {
	overlap, err := lenient.Duration(v.r.PostFormValue("overlap"))
	if err != nil {
		return invalid("overlap", err)
	}
	request := &pb.RotateSecretRequest{TenantId: v.Tenant, Id: v.param("id"), Overlap: durationpb.New(overlap)}
	if _, err := c.admin.RotateSecret(v.ctx, request); err != nil {
		return err
	}
	return v.redirect(c.endpointLink(v, "done", "rotated"))
}

func (c *console) testEndpoint(v *visit) error {
	sent, err := c.admin.TestEndpoint(v.ctx, &pb.TestEndpointRequest{TenantId: v.Tenant, Id: v.param("id"), Type: v.r.PostFormValue("type")})
	if err != nil {
		return err
	}
	return v.redirect(c.link("delivery", "tenant", v.Tenant, "id", sent.GetDeliveryId(), "done", "tested"))
}

func (c *console) replayEndpoint(v *visit) error {
	from, err := time.Parse(localTimeLayout, v.r.PostFormValue("from"))
	if err != nil {
		return status.Error(codes.InvalidArgument, "choose the date and time to replay from")
	}
	replay, err := c.ingest.ReplayDeliveries(v.ctx, &pb.ReplayDeliveriesRequest{TenantId: v.Tenant, Id: v.param("id"), From: timestamppb.New(from)})
	if err != nil {
		return err
	}
	return v.redirect(c.endpointLink(v, "replay", replay.GetId()))
}

func (c *console) deleteEndpoint(v *visit) error {
	if _, err := c.admin.DeleteEndpoint(v.ctx, &pb.DeleteEndpointRequest{TenantId: v.Tenant, Id: v.param("id")}); err != nil {
		return err
	}
	return v.redirect(c.link("endpoints", "tenant", v.Tenant, "done", "deleted"))
}

// endpointLink is the page of the endpoint that the visit is about, with one more parameter.
func (c *console) endpointLink(v *visit, name, value string) string {
	return c.link("endpoint", "tenant", v.Tenant, "id", v.param("id"), name, value)
}

// invalid refuses a field of a form as the services would.
func invalid(field string, err error) error {
	return status.Errorf(codes.InvalidArgument, "%s: %v", field, err)
}
