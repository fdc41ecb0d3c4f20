package console

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/delivery"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// countTimeout limits how long an endpoint's page waits for the number of deliveries that could be recovered.
const countTimeout = 3 * time.Second

// recoveryForm offers to recover deliveries.
type recoveryForm struct {
	Endpoint string // Empty for all endpoints of the tenant, or of the installation.
	Counted  bool
	Count    int64
	Resume   bool // The endpoint is paused or disabled, and will be resumed too.
}

type recoveryPage struct {
	Form     *recoveryForm
	Progress *pb.Recovery // Set once the recovery has been started.
}

// recoveryRequest selects the deliveries of the request's endpoint, or else of its tenant. For an endpoint that cancels
// its deliveries while it is paused, it selects the cancelled ones too.
func (c *console) recoveryRequest(ctx context.Context, req *pageRequest) *pb.RecoverDeliveriesRequest {
	request := &pb.RecoverDeliveriesRequest{TenantId: req.Tenant}
	endpointID := req.param("id")
	if endpointID == "" {
		return request
	}
	request.EndpointIds = []string{endpointID}
	endpoint, err := c.admin.GetEndpoint(ctx, &pb.GetEndpointRequest{TenantId: req.Tenant, Id: endpointID})
	if err == nil && !describe.HoldsDeliveries(endpoint) { // RecoverDeliveries reports an unknown endpoint.
		request.States = []pb.DeliveryState{delivery.Pending, delivery.Shelved, delivery.Expired, delivery.Cancelled}
	}
	return request
}

func (c *console) countRecoverable(ctx context.Context, req *pageRequest) (*recoveryForm, error) {
	request := c.recoveryRequest(ctx, req)
	request.DryRun = true
	counts, err := c.ingest.RecoverDeliveries(ctx, request)
	return &recoveryForm{
		Endpoint: req.param("id"), Counted: err == nil, Count: counts.GetMatched() - counts.GetSkipped(),
	}, err
}

// missedDeliveries returns the form for an endpoint's page, or nil if the endpoint has not missed anything.
func (c *console) missedDeliveries(req *pageRequest, endpoint *pb.Endpoint) *recoveryForm {
	ctx, cancel := context.WithTimeout(req.ctx, countTimeout)
	defer cancel()
	// The pending deliveries of an endpoint without failures are not missed: they are on their way, or held on purpose.
	failed, err := c.query.ListDeliveries(ctx, &pb.ListDeliveriesRequest{
		TenantId: req.Tenant, EndpointIds: []string{endpoint.GetId()}, Failing: true, PageSize: 1,
	})
	if err == nil && len(failed.GetDeliveries()) == 0 && !describe.HoldsDeliveries(endpoint) {
		failed, err = c.query.ListDeliveries(ctx, &pb.ListDeliveriesRequest{
			TenantId: req.Tenant, EndpointIds: []string{endpoint.GetId()}, PageSize: 1,
			States: []pb.DeliveryState{delivery.Cancelled},
		})
	}
	if err != nil || len(failed.GetDeliveries()) == 0 {
		return nil
	}
	form, err := c.countRecoverable(ctx, req) // If counting takes too long, the form links to a page that waits for it.
	if err == nil && form.Count == 0 {
		return nil
	}
	form.Resume = endpoint.GetState() != pb.EndpointState_ENDPOINT_STATE_ACTIVE
	return form
}

func (c *console) showRecovery(req *pageRequest) (err error) {
	page := recoveryPage{Form: &recoveryForm{Endpoint: req.param("id")}}
	if job := req.param("recovery"); job != "" {
		page.Progress, err = c.ingest.GetRecovery(req.ctx, &pb.GetRecoveryRequest{TenantId: req.Tenant, Id: job})
	} else {
		page.Form, err = c.countRecoverable(req.ctx, req)
	}
	if err != nil {
		return err
	}
	return c.render(req, http.StatusOK, "recover", page)
}

func (c *console) startRecovery(req *pageRequest) error {
	resume := func() error {
		if req.r.PostFormValue("resume") == "" {
			return nil
		}
		_, err := c.admin.ResumeEndpoint(req.ctx, &pb.ResumeEndpointRequest{TenantId: req.Tenant, Id: req.param("id")})
		return err
	}
	request := c.recoveryRequest(req.ctx, req)
	if slices.Contains(request.GetStates(), delivery.Cancelled) { // A paused endpoint would cancel them again.
		if err := resume(); err != nil {
			return err
		}
	}
	recovery, err := c.ingest.RecoverDeliveries(req.ctx, request)
	if err != nil {
		return err
	}
	if err := resume(); err != nil {
		return err
	}
	return req.redirect(c.link("recover", "tenant", req.Tenant, "id", req.param("id"), "recovery", recovery.GetId()))
}
