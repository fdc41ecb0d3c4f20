package console

import (
	"net/http"
	"strings"

	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// previewDeliveries is how many of the endpoint's latest deliveries the editor offers for a preview.
const previewDeliveries = 10

// transformPage is the editor of an endpoint's transform.
type transformPage struct {
	Endpoint  string
	Transform string
	// Event is the event of the preview: "delivery:" with a delivery's id, or "type:" with an event type.
	Event string
	Body  string // It replaces the example of an event type.

	Recent    []*pb.Delivery
	Catalogue []*pb.EventType
	Result    *pb.TestTransformResponse
	Error     string
}

func (c *console) editTransform(req *pageRequest) error {
	endpoint, err := c.admin.GetEndpoint(req.ctx, &pb.GetEndpointRequest{TenantId: req.Tenant, Id: req.param("id")})
	if err != nil {
		return err
	}
	return c.renderTransform(req, transformPage{Endpoint: endpoint.GetId(), Transform: endpoint.GetTransform()}, nil)
}

// submitTransform saves the transform, or shows its preview.
func (c *console) submitTransform(req *pageRequest) error {
	form := req.r.PostForm
	page := transformPage{
		Endpoint: req.param("id"), Transform: strings.ReplaceAll(form.Get("transform"), "\r\n", "\n"),
		Event: form.Get("event"), Body: strings.TrimSpace(form.Get("body")),
	}
	if form.Has("save") {
		_, err := c.admin.UpdateEndpoint(req.ctx, &pb.UpdateEndpointRequest{
			TenantId: req.Tenant, Id: page.Endpoint, Endpoint: &pb.Endpoint{Transform: page.Transform},
			UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"transform"}},
		})
		if err != nil {
			return c.renderTransform(req, page, err)
		}
		return req.redirect(c.endpointLink(req, "done", "saved"))
	}
	if strings.TrimSpace(page.Transform) == "" {
		page.Error = "Write an expression to preview it. Without one, the endpoint gets the usual request."
		return c.renderTransform(req, page, nil)
	}
	test := &pb.TestTransformRequest{TenantId: req.Tenant, Id: page.Endpoint, Transform: page.Transform}
	if kind, name, _ := strings.Cut(page.Event, ":"); kind == "delivery" {
		test.DeliveryId = name
	} else {
		test.Type, test.Body = name, []byte(page.Body)
	}
	result, err := c.admin.TestTransform(req.ctx, test)
	page.Error = result.GetError()
	if page.Error == "" {
		page.Result = result
	}
	return c.renderTransform(req, page, err)
}

// renderTransform renders the editor. submitErr is the error from saving or previewing, or nil.
func (c *console) renderTransform(req *pageRequest, page transformPage, submitErr error) (err error) {
	code := http.StatusOK
	if submitErr != nil {
		if !isInputError(submitErr) {
			return submitErr
		}
		code, page.Error = http.StatusUnprocessableEntity, status.Convert(submitErr).Message()
	}
	page.Catalogue, err = c.catalogue(req)
	if err != nil {
		return err
	}
	// While the history is unavailable, the editor still works with examples.
	recent, _ := c.query.ListDeliveries(req.ctx, &pb.ListDeliveriesRequest{
		TenantId: req.Tenant, EndpointIds: []string{page.Endpoint}, PageSize: previewDeliveries,
	})
	page.Recent = recent.GetDeliveries()
	return c.render(req, code, "transform", page)
}
