package describe

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Outcome returns the result of an attempt in a few words, such as "503 Service Unavailable" or "Timed out".
func Outcome(attempt *pb.Attempt) string {
	if attempt == nil {
		return ""
	}
	if code := int(attempt.GetStatusCode()); code != 0 {
		return strings.TrimSpace(fmt.Sprintf("%d %s", code, http.StatusText(code)))
	}
	if attempt.GetSucceeded() {
		return "Acknowledged" // Only a poller succeeds without a status.
	}
	if isLapsedLease(attempt) {
		return "Not acknowledged"
	}
	outcome, _ := describeErrorKind(attempt.GetError().GetKind())
	return outcome
}

func isLapsedLease(attempt *pb.Attempt) bool {
	return attempt.GetUrl() == "" && attempt.GetError().GetMessage() == LapsedLease
}

// LapsedLease is the error message of an attempt in which a poller did not acknowledge the delivery.
const LapsedLease = "the delivery was not acknowledged before its lease ended"

// Cause explains why an attempt failed and what to check. It returns "" if the attempt did not fail.
func Cause(attempt *pb.Attempt) string {
	if attempt == nil || attempt.GetSucceeded() {
		return ""
	}
	switch code := attempt.GetStatusCode(); {
	case isLapsedLease(attempt):
		return "A poller fetched the event, but did not acknowledge it in time. Check the poller, or use a longer lease."
	case code == 0:
		_, cause := describeErrorKind(attempt.GetError().GetKind())
		return cause
	case code < 300:
		return "The receiver responded with a status that this endpoint's profile does not count as delivered. " +
			"Have it respond with 200."
	case code < 400:
		return describeRedirect(attempt)
	case code == http.StatusUnauthorized, code == http.StatusForbidden:
		return "The receiver denied access. " +
			"Check the endpoint's credentials, and the signing secret that the receiver uses."
	case code == http.StatusNotFound:
		return "The receiver has nothing at this address. Check the path in the endpoint's URL."
	case code == http.StatusMethodNotAllowed:
		return "The receiver does not take POST requests at this address. Check the endpoint's URL."
	case code == http.StatusGone:
		return "The receiver says that this address is gone for good. Give the endpoint a new URL, or delete it."
	case code == http.StatusRequestEntityTooLarge:
		return "The payload is larger than the receiver takes. Raise the receiver's limit."
	case code == http.StatusTooManyRequests:
		return "The receiver is getting more requests than it wants. Give the endpoint a rate limit."
	case code < 500:
		return "The receiver rejected the request. Its response may say why."
	case code >= http.StatusBadGateway && code <= http.StatusGatewayTimeout:
		return "The receiver is down or overloaded, or a proxy in front of it cannot reach it."
	default:
		return "The receiver ran into an error of its own. Its response, or its logs, may say which."
	}
}

// describeRedirect explains an attempt that got a 3xx status, and says where the redirect leads if that is known.
func describeRedirect(attempt *pb.Attempt) string {
	location := attempt.GetResponseHeaders()["Location"]
	if location == "" {
		return "The receiver responded with a redirect, and redirects are never followed. Update the endpoint's URL."
	}
	if from, err := url.Parse(attempt.GetUrl()); err == nil && !strings.Contains(location, "://") {
		if to, err := from.Parse(location); err == nil {
			location = to.String()
		}
	}
	return "The receiver redirects to " + location + " and redirects are never followed. Update the endpoint's URL."
}

// describeErrorKind returns the outcome and the cause for an attempt that received no HTTP response.
func describeErrorKind(kind pb.ErrorKind) (outcome, cause string) {
	switch kind {
	case pb.ErrorKind_ERROR_KIND_DNS:
		return "Host not found",
			"The host's name could not be looked up. Check its spelling in the endpoint's URL, and its DNS records."
	case pb.ErrorKind_ERROR_KIND_TLS:
		return "TLS failed",
			"No secure connection could be made. " +
				"Check that the receiver's certificate is current, trusted and made out to this host."
	case pb.ErrorKind_ERROR_KIND_TIMEOUT:
		return "Timed out",
			"The receiver did not respond in time. " +
				"Have it respond first and do its work afterwards, or raise the endpoint's timeout."
	case pb.ErrorKind_ERROR_KIND_REFUSED:
		return "Connection refused",
			"Nothing is listening at this address. Check that the receiver is running, and the port in the endpoint's URL."
	case pb.ErrorKind_ERROR_KIND_BLOCKED:
		return "Address blocked",
			"The URL leads to a private or reserved address, which may not be called. " +
				"Use a public one, or ask the operator to allow it."
	case pb.ErrorKind_ERROR_KIND_CONNECTION:
		return "Connection broke",
			"The connection broke before there was a response. Check the receiver, and any firewall or proxy in front of it."
	case pb.ErrorKind_ERROR_KIND_AUTH:
		return "Credentials failed",
			"The endpoint's credentials could not be used. Check its OAuth2 settings or its client certificate."
	case pb.ErrorKind_ERROR_KIND_PROXY:
		return "Proxy failed", "The sender's outgoing proxy failed, or refused this address. The operator can tell which."
	case pb.ErrorKind_ERROR_KIND_PAYLOAD:
		return "Not sent", "No request could be made from this event. Check the endpoint's transform and its profile."
	default:
		return "No response", "The receiver did not respond."
	}
}

// Next describes what happens next to a delivery, and when. endpoint may be nil.
func Next(delivery *pb.Delivery, endpoint *pb.Endpoint, now time.Time) string {
	switch delivery.GetState() {
	case pb.DeliveryState_DELIVERY_STATE_PENDING:
		return nextAttempt(delivery, endpoint, now)
	case pb.DeliveryState_DELIVERY_STATE_DELIVERED:
		return "The receiver accepted it. Nothing more will be sent."
	case pb.DeliveryState_DELIVERY_STATE_COALESCED:
		return "A newer delivery, " + delivery.GetCoalescedInto() + ", carried it."
	default:
		reason := cmp.Or(delivery.GetStateReason(), "it is "+Enum(delivery.GetState()))
		return Sentence(reason) + " Nothing more will be sent unless you retry it."
	}
}

func nextAttempt(delivery *pb.Delivery, endpoint *pb.Endpoint, now time.Time) string {
	switch endpoint.GetState() {
	case pb.EndpointState_ENDPOINT_STATE_PAUSED, pb.EndpointState_ENDPOINT_STATE_DISABLED:
		if !HoldsDeliveries(endpoint) {
			return "It will be cancelled if the endpoint is still " + Enum(endpoint.GetState()) + " when it is due."
		}
		return "It is held while the endpoint is " + Enum(endpoint.GetState()) +
			", and goes out once the endpoint is resumed."
	}
	attempt := fmt.Sprintf("Attempt %d", delivery.GetAttemptCount()+1)
	due := delivery.GetNextAttemptAt().AsTime()
	if due.Sub(now) < time.Second {
		return attempt + " is due, and goes out as soon as the endpoint has room."
	}
	return fmt.Sprintf("%s is due %s, at %s.", attempt, Relative(due, now), Time(due))
}

// Time formats t in UTC, to the second.
func Time(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") }

// Sentence capitalizes message and ends it with a full stop.
func Sentence(message string) string {
	if message == "" {
		return ""
	}
	if first := message[0]; first >= 'a' && first <= 'z' {
		message = strings.ToUpper(message[:1]) + message[1:]
	}
	return strings.TrimSuffix(message, ".") + "."
}
