package gateway

import (
	"net/http"
	"strings"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// retrieveRoute serves the payload behind a retrieve URL. query decides whether credentials matter.
type retrieveRoute struct{ callbacks pb.CallbackServiceClient }

func (route retrieveRoute) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if !allowed(w, r, http.MethodGet, http.MethodHead, http.MethodPost) {
		return
	}
	if err := route.serve(w, r); err != nil {
		writeTextError(w, err)
	}
}

func (route retrieveRoute) serve(w http.ResponseWriter, r *http.Request) error {
	params, err := readForm(r, limit{"form", "64 KiB", 64 << 10})
	if err != nil {
		return err
	}
	_, token, _ := strings.Cut(r.URL.Path, "/retrieve/")
	request := &pb.RetrievePayloadRequest{Token: strings.ToValidUTF8(token, "?")}
	stream, err := route.callbacks.RetrievePayload(callAs(r, params.credentials(r)), request)
	if err != nil {
		return err
	}
	return writePayload(w, r, stream)
}
