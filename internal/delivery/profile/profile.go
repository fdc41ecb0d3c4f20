// Package profile holds the five wire profiles: how a request is built, how its answer is judged, and when it is tried
// again. It does no I/O, and time is an argument.
package profile

import (
	"strings"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const day = 24 * time.Hour

// A Profile is one way of calling receivers. Services ask for its traits, never for its name.
type Profile struct {
	Kind   pb.Profile
	Name   string
	Policy delivery.Policy // The defaults.

	NeedsHTTPS         bool // Plain HTTP goes only into a range that the operator allows.
	Signs              bool // Its endpoints have a signing secret.
	NeedsBearer        bool // Its endpoints must have a bearer token.
	NeedsJSON          bool // It can send nothing but a JSON body.
	HonoursRetryAfter  bool
	AutoDisables       bool // Days of nothing but failure disable an endpoint.
	ReceivesBroadcasts bool // Its endpoints get broadcasts, without their payloads.
	SelfService        bool // A key with nothing but `hooks` can set its endpoints' URLs, test them and list their callbacks.
	// A retrieve URL expires with its delivery. Otherwise it lasts for as long as the event is kept.
	RetrieveURLExpiresWithDelivery bool

	headerPrefix string // Headers that begin so are the profile's own.
	needsBody    func(event *storedpb.Event, rawBody bool) bool
	build        func(Message) (Request, error)
	judge        func(status int) delivery.Verdict
}

// All lists the profiles, the default first.
func All() []Profile { return []Profile{standard(), dps(), crossref(), orcid(), notify()} }

// For finds a profile. The unspecified one is standard.
func For(kind pb.Profile) (Profile, bool) {
	switch kind {
	case pb.Profile_PROFILE_UNSPECIFIED, pb.Profile_PROFILE_STANDARD:
		return standard(), true
	case pb.Profile_PROFILE_DPS:
		return dps(), true
	case pb.Profile_PROFILE_CROSSREF:
		return crossref(), true
	case pb.Profile_PROFILE_ORCID:
		return orcid(), true
	case pb.Profile_PROFILE_NOTIFY:
		return notify(), true
	}
	return Profile{}, false
}

// A Message is all that one attempt's request is made from.
type Message struct {
	DeliveryID string
	EndpointID string
	Event      *storedpb.Event
	Body       []byte // The payload, if NeedsBody asks for it.
	RawBody    bool
	Secrets    []secret.Text // The signing secret and, while a rotation overlaps, the one before it.
	Now        time.Time
	// Retrieve says where the receiver can fetch the payload. It must give the same on every attempt.
	Retrieve func() (url string, expires time.Time)
}

func (m Message) occurredAt() time.Time { return time.Unix(0, m.Event.GetOccurredAt()).UTC() }

// A Request is a POST, less its URL and the endpoint's own headers and credentials.
type Request struct {
	Headers []Header
	Body    []byte
}

// A Header goes out exactly as it is spelled.
type Header struct{ Name, Value string }

// NeedsBody reports whether Build needs the event's payload in Message.Body.
func (p Profile) NeedsBody(event *storedpb.Event, rawBody bool) bool {
	return p.needsBody != nil && p.needsBody(event, rawBody)
}

// Build makes the request. An error means that the event can never be sent under this profile.
func (p Profile) Build(m Message) (Request, error) { return p.build(m) }

// Judge says what an HTTP status means. 0 stands for no answer, which every profile retries.
func (p Profile) Judge(status int) delivery.Verdict {
	if status == 0 {
		return delivery.Retry
	}
	return p.judge(status)
}

// Check applies the profile's own rules to an endpoint that is being saved. The URL is the address guard's business.
func (p Profile) Check(e *pb.Endpoint) error {
	if p.NeedsBearer {
		if err := checkBearer(e.GetAuth().GetBearer()); err != nil {
			return err
		}
	}
	for name := range e.GetHeaders() {
		if p.headerPrefix != "" && strings.HasPrefix(strings.ToLower(name), p.headerPrefix) {
			return apierr.Invalid("headers", "%.100q belongs to the %s profile, and cannot be set", name, p.Name)
		}
	}
	if e.GetSecret() != "" {
		return CheckSecret(secret.Text(e.GetSecret()))
	}
	return nil
}

// retryUntilSuccess accepts any 2xx, and never gives up on an answer.
func retryUntilSuccess(status int) delivery.Verdict {
	if status/100 == 2 {
		return delivery.Accept
	}
	return delivery.Retry
}
