package console

import (
	"net/http"
	"strings"

	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A browser that blocks third-party cookies accepts only a partitioned cookie from a frame. It sends that cookie back
// only while the same site is in the address bar. A framed console keeps its session in such a cookie, and never reads
// the ordinary one, which may hold the operator's session.
const (
	framedCookieName = "ringback_framed_session"
	// framedHeader marks the requests that console.js makes from a frame, which the browser itself does not mark.
	framedHeader = "Ringback-Framed"
)

// isFramed reports whether framing is turned on and the request comes from a frame. It only selects the cookie. The
// browser decides from the content security policy whether the response may be shown.
func (c *console) isFramed(r *http.Request) bool {
	destination := r.Header.Get("Sec-Fetch-Dest")
	return len(c.portal.frameAncestors) > 0 &&
		(destination == "iframe" || destination == "frame" || r.Header.Get(framedHeader) != "")
}

// isOperator reports whether the caller is the admin, or sees the operator's own tenant.
func isOperator(caller *pb.Caller) bool {
	return caller.GetAdmin() || caller.GetTenantId() == id.Operator
}

// setFraming lets the listed origins show the response in a frame, or forbids that to all.
func (c *console) setFraming(w http.ResponseWriter, allowed bool) {
	ancestors := noAncestors
	if allowed && len(c.portal.frameAncestors) > 0 {
		ancestors = strings.Join(c.portal.frameAncestors, " ")
	}
	w.Header().Set("Content-Security-Policy", contentPolicy+ancestors)
}
