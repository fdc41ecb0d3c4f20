package describe

import (
	"fmt"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Health is one of "active", "failing", "paused" and "disabled".
func Health(endpoint *pb.Endpoint) string {
	if endpoint.GetState() == pb.EndpointState_ENDPOINT_STATE_ACTIVE && endpoint.GetFailingSince() != nil {
		return "failing"
	}
	return Enum(endpoint.GetState())
}

// Diagnosis is why an endpoint needs attention, or "" if it does not.
func Diagnosis(endpoint *pb.Endpoint, now time.Time) string {
	switch Health(endpoint) {
	case "failing":
		return "Every attempt has failed for " + ApproxDuration(now.Sub(endpoint.GetFailingSince().AsTime())) + "."
	case "paused":
		return "Its deliveries are held until it is resumed."
	case "disabled":
		return strings.TrimSpace(Sentence(endpoint.GetDisabledReason()) + " Its deliveries are held until it is resumed.")
	default:
		return ""
	}
}

// Auth names the way in which Ringback proves itself to a receiver, without the credentials.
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

// Delays lists durations as one would type them: "5s, 5m, 2h".
func Delays(delays []*durationpb.Duration) string {
	texts := make([]string, len(delays))
	for i, delay := range delays {
		texts[i] = Duration(delay.AsDuration())
	}
	return strings.Join(texts, ", ")
}

// Retries is an effective policy's retry plan.
func Retries(policy *pb.Policy) string {
	if policy.GetMaxAttempts() == 1 || len(policy.GetRetryDelays()) == 0 {
		return "Never"
	}
	plan := "After " + Delays(policy.GetRetryDelays())
	if policy.GetRepeatLastDelay() {
		plan += ", the last repeated"
	}
	if most := policy.GetMaxAttempts(); most > 0 {
		plan += "; " + Count(most, "attempt") + " at most"
	}
	if life := policy.GetExpireAfter().AsDuration(); life > 0 {
		plan += "; for up to " + Duration(life)
	}
	return plan
}

// Limits is how fast an effective policy lets requests go out.
func Limits(policy *pb.Policy) string {
	pace := fmt.Sprintf("Up to %d at once", policy.GetMaxInFlight())
	if policy.GetOrdered() {
		pace = "One at a time, in order"
	}
	if rate := policy.GetRatePerSecond(); rate > 0 {
		pace += fmt.Sprintf("; %g a second", rate)
	}
	if window := policy.GetCoalesceWindow().AsDuration(); window > 0 {
		pace += "; coalesced over " + Duration(window)
	}
	return pace
}
