package profile

import (
	"time"

	"github.com/ringback-dev/ringback/internal/delivery"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// crossref returns the profile that is compatible with Crossref's notification callbacks. The request has no body. Its
// headers say that a result is ready and where to fetch it.
func crossref() Profile {
	return Profile{
		Kind: pb.Profile_PROFILE_CROSSREF,
		Name: "crossref",
		Policy: delivery.Policy{
			Timeout:         20 * time.Second,
			RetryDelays:     []time.Duration{7 * time.Minute},
			RepeatLastDelay: true,
			Jitter:          3.0 / 7, // Up to 10 minutes.
			ExpireAfter:     7 * day,
			MaxInFlight:     delivery.DefaultMaxInFlight,
		},
		SelfService:                    true,
		RetrieveURLExpiresWithDelivery: true,
		headerPrefix:                   "crossref-",
		build:                          buildCrossref,
		classify:                       classifyCrossref,
	}
}

const httpDate = "Mon, 02 Jan 2006 15:04:05 GMT"

func buildCrossref(m Message) (Request, error) {
	url, expires := m.Retrieve()
	headers := []Header{{"CROSSREF-NOTIFY-ENDPOINT", m.EndpointID}}
	if reference := m.Event.GetReference(); reference != "" {
		headers = append(headers, Header{"CROSSREF-EXTERNAL-ID", reference})
	}
	if source := m.Event.GetSourceId(); source != "" {
		headers = append(headers, Header{"CROSSREF-INTERNAL-ID", source})
	}
	return Request{Headers: append(headers,
		Header{"CROSSREF-RETRIEVE-URL", url},
		Header{"CROSSREF-SERVICE-DATE", m.occurredAt().Format(httpDate)},
		Header{"CROSSREF-RETRIEVE-URL-EXPIRATION-DATE", expires.UTC().Format(httpDate)},
	)}, nil
}

// classifyCrossref accepts only 200. In Crossref's protocol, a 500 means that the callback must not be retried.
func classifyCrossref(status int) delivery.Verdict {
	switch status {
	case 200:
		return delivery.Accept
	case 500:
		return delivery.Shelve
	}
	return delivery.Retry
}
