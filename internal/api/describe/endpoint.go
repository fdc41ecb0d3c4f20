package describe

import (
	"fmt"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Health returns the endpoint's health: "active", "failing", "paused" or "disabled".
func Health(endpoint *pb.Endpoint) string {
	if endpoint.GetState() == pb.EndpointState_ENDPOINT_STATE_ACTIVE && endpoint.GetFailingSince() != nil {
		return "failing"
	}
	return Enum(endpoint.GetState())
}

// Diagnosis explains why an endpoint needs attention. It returns "" if the endpoint is healthy.
func Diagnosis(endpoint *pb.Endpoint, now time.Time) string {
	switch Health(endpoint) {
	case "failing":
		return "Every attempt has failed for " + ApproxDuration(now.Sub(endpoint.GetFailingSince().AsTime())) + "."
	case "paused":
		return WhileInactive(endpoint)
	case "disabled":
		return strings.TrimSpace(Sentence(endpoint.GetDisabledReason()) + " " + WhileInactive(endpoint))
	default:
		return ""
	}
}

// HoldsDeliveries reports whether the endpoint's deliveries wait while it is paused or disabled. Otherwise they are
// cancelled.
func HoldsDeliveries(endpoint *pb.Endpoint) bool {
	wireProfile, _ := profile.For(endpoint.GetProfile())
	return !wireProfile.CancelsWhileInactive
}

// WhileInactive says what happens to the deliveries of an endpoint that is paused or disabled.
func WhileInactive(endpoint *pb.Endpoint) string {
	if HoldsDeliveries(endpoint) {
		return "Its deliveries are held until it is resumed."
	}
	return "Its deliveries are cancelled until it is resumed. They can then be recovered."
}

// Auth names the method by which Ringback authenticates to a receiver. It never includes secrets.
func Auth(auth *pb.Auth) string {
	switch auth.GetMethod().(type) {
	case *pb.Auth_Bearer:
		return "Bearer token"
	case *pb.Auth_Basic:
		return "Basic, as " + auth.GetBasic().GetUsername()
	case *pb.Auth_Oauth2:
		return "OAuth2, as " + auth.GetOauth2().GetClientId()
	case *pb.Auth_Mtls:
		return "Client certificate"
	default:
		return ""
	}
}

// Delays formats a list of durations, such as "5s, 5m, 2h".
func Delays(delays []*durationpb.Duration) string {
	texts := make([]string, len(delays))
	for i, delay := range delays {
		texts[i] = Duration(delay.AsDuration())
	}
	return strings.Join(texts, ", ")
}

// Retries describes the retry plan of an effective policy.
func Retries(policy *pb.Policy) string {
	if policy.GetMaxAttempts() == 1 || len(policy.GetRetryDelays()) == 0 {
		return "Never"
	}
	plan := "After " + Delays(policy.GetRetryDelays())
	if policy.GetRepeatLastDelay() {
		plan += ", the last repeated"
	}
	if maxAttempts := policy.GetMaxAttempts(); maxAttempts > 0 {
		plan += "; " + Count(maxAttempts, "attempt") + " at most"
	}
	if lifetime := policy.GetExpireAfter().AsDuration(); lifetime > 0 {
		plan += "; for up to " + Duration(lifetime)
	}
	return plan
}

// Limits describes the concurrency, rate and coalescing settings of an effective policy.
func Limits(policy *pb.Policy) string {
	limits := fmt.Sprintf("Up to %d at once", policy.GetMaxInFlight())
	if policy.GetOrderBy() == pb.OrderBy_ORDER_BY_SUBJECT {
		limits += ", each subject in order"
	} else if policy.GetOrdered() {
		limits = "One at a time, in order"
	}
	if batch := policy.GetBatch(); batch != nil {
		limits += fmt.Sprintf("; batches of up to %d, after at most %s",
			batch.GetMaxEvents(), Duration(batch.GetMaxWait().AsDuration()))
	}
	if rate := policy.GetRatePerSecond(); rate > 0 {
		limits += fmt.Sprintf("; %g a second", rate)
	}
	if window := policy.GetCoalesceWindow().AsDuration(); window > 0 {
		limits += "; coalesced over " + Duration(window)
	}
	return limits
}

// FilterError returns the error of an endpoint's filter for an event, or "" if it had none.
func FilterError(event *pb.Event, endpointID string) string {
	for _, failed := range event.GetFilterErrors() {
		if failed.GetEndpointId() == endpointID {
			return failed.GetMessage()
		}
	}
	return ""
}

// Destination returns an endpoint's URL, or says that it has none.
func Destination(e *pb.Endpoint) string {
	if e.GetPolling() {
		return "(polling)"
	}
	return e.GetUrl()
}
