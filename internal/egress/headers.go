package egress

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// maxStoredHeaders is how many bytes of a response's header names and values are kept for the delivery history.
const maxStoredHeaders = 2 << 10

// RecordedHeaders returns the response's headers as the history shows them, with cookies and credentials masked. If
// they exceed 2 KiB, the longest are left out.
func (r Response) RecordedHeaders() map[string]string {
	headers := make([]profile.Header, 0, len(r.Header))
	for name, values := range r.Header {
		value := strings.Join(values, ", ")
		switch {
		case name == "Location":
			value = MaskURL(value)
		case carriesCredential(name) && name != "Www-Authenticate": // That one says why credentials were rejected.
			value = secret.Mask
		}
		headers = append(headers, profile.Header{Name: name, Value: strings.ToValidUTF8(value, "\uFFFD")})
	}
	size := func(h profile.Header) int { return len(h.Name) + len(": ") + len(h.Value) + len("\r\n") }
	slices.SortFunc(headers, func(a, b profile.Header) int {
		return cmp.Or(cmp.Compare(size(a), size(b)), strings.Compare(a.Name, b.Name))
	})
	recorded, total := map[string]string{}, 0
	for _, header := range headers {
		total += size(header)
		if total > maxStoredHeaders {
			break
		}
		recorded[header.Name] = header.Value
	}
	return recorded
}

// Preview returns what Send would send to the endpoint, with credentials and signatures masked.
func Preview(e *pb.Endpoint, request profile.Request) (*pb.RequestPreview, error) {
	to, err := parseURL(e.GetUrl())
	if err != nil {
		return nil, err
	}
	headers := map[string]string{"Content-Length": strconv.Itoa(len(request.Body))}
	_, lines, _ := strings.Cut(headFor(head(e, to), request), "\r\n")
	for line := range strings.Lines(lines) {
		name, value, _ := strings.Cut(strings.TrimSuffix(line, "\r\n"), ": ")
		headers[name] = value
	}
	if e.GetAuth().GetOauth2() != nil {
		headers["Authorization"] = "Bearer TOKEN"
	}
	for _, header := range request.Headers {
		headers[header.Name] = header.Value
	}
	for name, value := range headers {
		scheme, _, _ := strings.Cut(value, " ")
		switch {
		case name == e.GetSignature().GetHeader():
			headers[name] = secret.Mask
		case http.CanonicalHeaderKey(name) == "Authorization" && (scheme == "Bearer" || scheme == "Basic"):
			headers[name] = scheme + " " + secret.Mask
		case carriesCredential(name):
			headers[name] = secret.Mask
		}
	}
	return &pb.RequestPreview{Url: to.withoutCredentials(), Headers: headers, Body: request.Body}, nil
}
