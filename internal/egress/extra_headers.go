package egress

import (
	"maps"
	"slices"
	"strings"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// An event or a transform can add headers to one request. They never replace a header that the endpoint sets, because
// any of those may be a credential.

// SetsHeader reports whether an endpoint's headers, credentials or signature determine the header with this name.
func SetsHeader(e *pb.Endpoint, name string) bool {
	for own := range e.GetHeaders() {
		if strings.EqualFold(own, name) {
			return true
		}
	}
	for _, header := range profile.SignatureHeaders(e.GetSignature()) {
		if strings.EqualFold(header.Name, name) {
			return true
		}
	}
	hasAuthorization := e.GetAuth().GetMethod() != nil && e.GetAuth().GetMtls() == nil ||
		splitURL(e.GetUrl()).userinfo != ""
	return hasAuthorization && strings.EqualFold(name, "Authorization")
}

// AddHeaders returns the request with those of the extra headers added that neither it nor the endpoint sets already.
func AddHeaders(e *pb.Endpoint, request profile.Request, extra map[string]string) profile.Request {
	for _, name := range slices.Sorted(maps.Keys(extra)) {
		if !SetsHeader(e, name) && !hasHeader(request, name) {
			request.Headers = append(request.Headers, profile.Header{Name: name, Value: extra[name]})
		}
	}
	return request
}

func hasHeader(request profile.Request, name string) bool {
	return slices.ContainsFunc(request.Headers, func(h profile.Header) bool { return strings.EqualFold(h.Name, name) })
}

// headFor returns the result of head without the default User-Agent, if the request has its own.
func headFor(head string, request profile.Request) string {
	if !hasHeader(request, "User-Agent") {
		return head
	}
	return strings.Replace(head, "\r\nUser-Agent: "+userAgent+"\r\n", "\r\n", 1)
}
