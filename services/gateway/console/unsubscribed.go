package console

import pb "github.com/ringback-dev/ringback/proto/ringback/v1"

// cancelUnsubscribed cancels the endpoint's pending deliveries of types that it no longer subscribes to. If the backlog
// is too long for one call, the endpoint's page offers to continue from where the call stopped.
func (c *console) cancelUnsubscribed(req *pageRequest) error {
	result, err := c.ingest.CancelUnsubscribed(req.ctx, &pb.CancelUnsubscribedRequest{
		TenantId: req.Tenant, Id: req.param("id"), PageToken: req.r.PostFormValue("cancel_from"),
	})
	if err != nil {
		return err
	}
	if next := result.GetNextPageToken(); next != "" {
		return req.redirect(c.link("endpoint", "tenant", req.Tenant, "id", req.param("id"),
			"done", "unsubscribed-partly", "cancel_from", next))
	}
	return req.redirect(c.endpointLink(req, "done", "unsubscribed"))
}
