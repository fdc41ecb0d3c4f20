package console

import (
	"net/http"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

type attemptsPage struct {
	Endpoint, Show string
	Attempts       []*pb.Attempt
	Pager          pager
}

func (c *console) listAttempts(req *pageRequest) error {
	page := attemptsPage{Endpoint: req.param("id")}
	request := &pb.ListEndpointAttemptsRequest{TenantId: req.Tenant, Id: page.Endpoint, PageToken: req.param("page")}
	if show := req.param("show"); show == "failed" || show == "succeeded" {
		page.Show, request.Succeeded = show, new(show == "succeeded")
	}
	if req.wantsCSV() {
		return exportList(req, "attempts", c.query.ListEndpointAttempts, request,
			(*pb.ListEndpointAttemptsResponse).GetAttempts)
	}
	list, err := c.query.ListEndpointAttempts(req.ctx, request)
	if err != nil {
		return err
	}
	page.Attempts, page.Pager = list.GetAttempts(), c.pager(req, list.GetNextPageToken())
	return c.render(req, http.StatusOK, "attempts", page)
}
