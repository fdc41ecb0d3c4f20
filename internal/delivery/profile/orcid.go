package profile

import (
	"strings"
	"time"

	"github.com/ringback-dev/ringback/internal/delivery"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// orcid returns the profile that is compatible with ORCID's webhooks. It sends an empty POST, which tells the receiver
// that the record named in the URL has changed.
func orcid() Profile {
	doubling := make([]time.Duration, 10)
	for i := range doubling {
		doubling[i] = 10 * time.Minute << i
	}
	return Profile{
		Kind: pb.Profile_PROFILE_ORCID,
		Name: "orcid",
		Policy: delivery.Policy{
			Timeout:        20 * time.Second,
			RetryDelays:    doubling,
			CoalesceWindow: 5 * time.Minute,
			MaxInFlight:    delivery.DefaultMaxInFlight,
		},
		HonoursRetryAfter:  true,
		ReceivesBroadcasts: true,
		build:              func(Message) (Request, error) { return Request{}, nil },
		classify:           retryUntilSuccess,
	}
}

// ParseORCID validates an ORCID iD such as 0000-0002-1825-0097, including its ISO 7064 11,2 check digit. It returns the
// iD with a final "x" in upper case.
func ParseORCID(s string) (canonical string, ok bool) {
	const shape = "0000-0000-0000-0000"
	if len(s) != len(shape) {
		return "", false
	}
	sum := 0
	for i := range len(shape) - 1 {
		switch c := s[i]; {
		case shape[i] == '-' && c == '-':
		case shape[i] == '0' && c >= '0' && c <= '9':
			sum = (sum + int(c-'0')) * 2
		default:
			return "", false
		}
	}
	s = strings.ToUpper(s)
	if s[len(shape)-1] != "0123456789X"[(12-sum%11)%11] {
		return "", false
	}
	return s, true
}
