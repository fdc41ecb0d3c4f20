package gateway

import (
	"log/slog"
	"net/http"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/gateway/svix"
)

// newSvix returns the Svix-compatible API. It forwards credentials and reads bodies as the REST API does.
func newSvix(ingest, query backend, logger *slog.Logger) http.Handler {
	rest := restRoutes{admin: pb.NewAdminServiceClient(ingest)}
	return svix.New(svix.Config{
		Ingest: ingest, Query: query, Context: restContext, Logger: logger,
		ReadBody: func(r *http.Request) ([]byte, error) {
			return rest.read(r, bodyLimit{"body", "2 MiB", svix.MaxRequest}, false)
		},
		Classify: func(err error) (int, string) {
			httpErr := toHTTPError(err)
			return httpErr.status, httpErr.message
		},
	})
}
