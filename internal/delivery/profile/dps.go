package profile

import (
	"time"

	"github.com/ringback-dev/ringback/internal/delivery"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// dps stands in for the National Library of Norway's Digital Preservation System: the standard request, on a ladder
// of five days that no answer cuts short.
func dps() Profile {
	return Profile{
		Kind: pb.Profile_PROFILE_DPS,
		Name: "dps",
		Policy: delivery.Policy{
			Timeout: 10 * time.Second,
			RetryDelays: []time.Duration{
				30 * time.Second, time.Minute, 2 * time.Minute, 4 * time.Minute, 8 * time.Minute, 16 * time.Minute, 32 * time.Minute,
				time.Hour, 2 * time.Hour, 4 * time.Hour, 8 * time.Hour, 16 * time.Hour, day,
			},
			RepeatLastDelay: true,
			Jitter:          0.1,
			ExpireAfter:     5 * day,
			MaxInFlight:     delivery.DefaultMaxInFlight,
		},
		NeedsHTTPS:        true,
		Signs:             true,
		HonoursRetryAfter: true,
		headerPrefix:      "webhook-",
		needsBody:         travelsInRequest,
		build:             buildSigned,
		judge:             retryUntilSuccess,
	}
}
