package console

import (
	"context"
	"net/http"
	"time"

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

// recoveryRequest selects the deliveries of the request's endpoint, or else of its tenant.
func recoveryRequest(req *pageRequest) *pb.RecoverDeliveriesRequest {
	request := &pb.RecoverDeliveriesRequest{TenantId: req.Tenant}
	if endpoint := req.param("id"); endpoint != "" {
		request.EndpointIds = []string{endpoint}
	}
	return request
}

func (c *console) countRecoverable(ctx context.Context, req *pageRequest) (*recoveryForm, error) {
	request := recoveryRequest(req)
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
	recovery, err := c.ingest.RecoverDeliveries(req.ctx, recoveryRequest(req))
	if err != nil {
		return err
	}
	if req.r.PostFormValue("resume") != "" {
		_, err := c.admin.ResumeEndpoint(req.ctx, &pb.ResumeEndpointRequest{TenantId: req.Tenant, Id: req.param("id")})
		if err != nil {
			return err
		}
	}
	return req.redirect(c.link("recover", "tenant", req.Tenant, "id", req.param("id"), "recovery", recovery.GetId()))
}
