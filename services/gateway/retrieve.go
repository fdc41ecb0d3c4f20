package gateway

import (
	"net/http"
	"strings"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// retrieveRoute serves the payload for a retrieve URL. The query service decides whether credentials are required.
type retrieveRoute struct{ callbacks pb.CallbackServiceClient }

func (route retrieveRoute) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if !checkMethod(w, r, http.MethodGet, http.MethodHead, http.MethodPost) {
		return
	}
	if err := route.serve(w, r); err != nil {
		writeTextError(w, err)
	}
}

func (route retrieveRoute) serve(w http.ResponseWriter, r *http.Request) error {
	params, err := readForm(r, bodyLimit{"form", "64 KiB", 64 << 10})
	if err != nil {
		return err
	}
	_, token, _ := strings.Cut(r.URL.Path, "/retrieve/")
	request := &pb.RetrievePayloadRequest{Token: strings.ToValidUTF8(token, "?")}
	stream, err := route.callbacks.RetrievePayload(callContext(r, params.credentials(r)), request)
	if err != nil {
		return err
	}
	return writePayload(w, r, stream)
}
