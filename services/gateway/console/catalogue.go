package console

import (
	"net/http"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func (c *console) showCatalogue(req *pageRequest) error {
	if req.wantsCSV() {
		return exportList(req, "event-types", c.admin.ListEventTypes, &pb.ListEventTypesRequest{},
			(*pb.ListEventTypesResponse).GetEventTypes)
	}
	catalogue, err := c.catalogue(req)
	if err != nil {
		return err
	}
	return c.render(req, http.StatusOK, "catalogue", catalogue)
}

// jsonExcerpt returns the excerpt of a schema or an example.
func jsonExcerpt(value proto.Message) (excerpt, error) {
	text, err := protojson.Marshal(value)
	return newExcerpt(text, int64(len(text))), err
}
