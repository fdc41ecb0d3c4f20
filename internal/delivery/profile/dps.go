package profile

import (
	"time"

	"github.com/ringback-dev/ringback/internal/delivery"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// dps returns the profile that is compatible with the National Library of Norway's Digital Preservation System. It
// sends the standard request, and retries every failure for five days, whatever the status.
func dps() Profile {
	return Profile{
		Kind: pb.Profile_PROFILE_DPS,
		Name: "dps",
		Policy: delivery.Policy{
			Timeout: 10 * time.Second,
			RetryDelays: []time.Duration{
				30 * time.Second, time.Minute, 2 * time.Minute, 4 * time.Minute, 8 * time.Minute,
				16 * time.Minute, 32 * time.Minute, time.Hour, 2 * time.Hour, 4 * time.Hour,
				8 * time.Hour, 16 * time.Hour, day,
			},
			RepeatLastDelay: true,
			Jitter:          0.1,
			ExpireAfter:     5 * day,
			MaxInFlight:     delivery.DefaultMaxInFlight,
		},
		NeedsHTTPS:        true,
		Signs:             true,
		SendsEnvelope:     true,
		HonoursRetryAfter: true,
		headerPrefix:      "webhook-",
		needsBody:         sendsPayloadInline,
		build:             buildSigned,
		classify:          retryUntilSuccess,
	}
}
