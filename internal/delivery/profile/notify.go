package profile

import (
	"errors"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// notify returns the profile that is compatible with GOV.UK Notify's callbacks. It sends the event's JSON unchanged,
// with a bearer token.
func notify() Profile {
	return Profile{
		Kind: pb.Profile_PROFILE_NOTIFY,
		Name: "notify",
		Policy: delivery.Policy{
			Timeout:     5 * time.Second,
			RetryDelays: slices.Repeat([]time.Duration{5 * time.Minute}, 5),
			MaxInFlight: delivery.DefaultMaxInFlight,
		},
		NeedsHTTPS:        true,
		NeedsBearer:       true,
		NeedsJSON:         true,
		HonoursRetryAfter: true,
		needsBody:         func(event *storedpb.Event, _ bool) bool { return isJSONBody(event) },
		build:             buildNotify,
		classify:          classifyNotify,
	}
}

func buildNotify(m Message) (Request, error) {
	if !isJSONBody(m.Event) || len(m.Body) == 0 {
		return Request{}, errors.New("the notify profile sends JSON bodies alone, and this event has none")
	}
	return Request{Headers: []Header{{"Content-Type", jsonType}}, Body: m.Body}, nil
}

func classifyNotify(status int) delivery.Verdict {
	switch {
	case status/100 == 2:
		return delivery.Accept
	case status/100 == 5, status == 429:
		return delivery.Retry
	}
	return delivery.Shelve
}

func checkBearer(token string) error {
	if utf8.RuneCountInString(strings.TrimSpace(token)) < 10 {
		return apierr.Invalid("auth.bearer", "this profile needs a bearer token of at least 10 characters")
	}
	return nil
}
