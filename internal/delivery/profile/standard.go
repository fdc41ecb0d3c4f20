package profile

import (
	"time"

	"github.com/ringback-dev/ringback/internal/delivery"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// standard returns the default profile, which follows the Standard Webhooks specification.
func standard() Profile {
	return Profile{
		Kind: pb.Profile_PROFILE_STANDARD,
		Name: "standard",
		Policy: delivery.Policy{
			Timeout: 15 * time.Second,
			RetryDelays: []time.Duration{
				5 * time.Second, 5 * time.Minute, 30 * time.Minute,
				2 * time.Hour, 5 * time.Hour, 10 * time.Hour, 14 * time.Hour, 20 * time.Hour, day,
			},
			Jitter:      0.1,
			MaxInFlight: delivery.DefaultMaxInFlight,
		},
		NeedsHTTPS:        true,
		Signs:             true,
		SendsEnvelope:     true,
		HonoursRetryAfter: true,
		AutoDisables:      true,
		headerPrefix:      "webhook-",
		needsBody:         sendsPayloadInline,
		build:             buildSigned,
		classify:          classifyStandard,
	}
}

func classifyStandard(status int) delivery.Verdict {
	if status == 410 {
		return delivery.Gone
	}
	return retryUntilSuccess(status)
}
