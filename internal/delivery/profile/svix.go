package profile

import (
	"errors"
	"strconv"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// MaxSvixPayload is the size of the largest payload that the svix profile sends. One that exceeds the limit on an
// event's body is published as an upload.
const MaxSvixPayload = 2 << 20

// svix returns the profile that is compatible with Svix's webhooks. It sends the payload unchanged, and signs it as
// Standard Webhooks does, but with the event's id and in headers of its own.
func svix() Profile {
	return Profile{
		Kind: pb.Profile_PROFILE_SVIX,
		Name: "svix",
		Policy: delivery.Policy{
			Timeout: 30 * time.Second,
			RetryDelays: []time.Duration{
				5 * time.Second, 5 * time.Minute, 30 * time.Minute,
				2 * time.Hour, 5 * time.Hour, 10 * time.Hour, 10 * time.Hour,
			},
			Jitter:      0.2,
			MaxInFlight: delivery.DefaultMaxInFlight,
		},
		Signs:                true,
		HonoursRetryAfter:    true,
		AutoDisables:         true,
		CancelsWhileInactive: true,
		MaxRetryAfterFactor:  2,
		MinDelayAfterTimeout: time.Minute,
		MaxOldSecrets:        10,
		maxSecretBytes:       longestSecret,
		headerPrefix:         "svix-",
		needsBody:            func(event *storedpb.Event, _ bool) bool { return event.GetSize() <= MaxSvixPayload },
		build:                buildSvix,
		classify:             retryUntilSuccess,
	}
}

func buildSvix(m Message) (Request, error) {
	if m.Event.GetSize() > MaxSvixPayload {
		return Request{}, errors.New("the svix profile sends payloads of up to 2 MiB, and this one is larger")
	}
	var eventID ulid.ULID
	copy(eventID[:], m.Event.GetId())
	// Svix's ids have 27 characters after the prefix, which is one more than a ULID has.
	messageID, timestamp := "msg_"+eventID.String()+"0", strconv.FormatInt(m.Now.Unix(), 10)
	signatures, err := sign(m.Secrets, messageID, timestamp, m.Body)
	if err != nil {
		return Request{}, err
	}
	contentType := m.Event.GetContentType()
	if contentType == "" || contentType == "application/octet-stream" && !m.ownBody {
		contentType = jsonType // Svix declares a raw payload as JSON, whatever it is.
	}
	return Request{Body: m.Body, Headers: []Header{
		{"Content-Type", contentType},
		{"svix-id", messageID},
		{"svix-timestamp", timestamp},
		{"svix-signature", signatures},
	}}, nil
}
