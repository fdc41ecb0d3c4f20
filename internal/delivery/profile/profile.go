// Package profile defines the wire profiles. A [Profile] is a webhook convention: it determines how a request is built
// and signed, which HTTP statuses mean success, retry or permanent failure, and the default retry policy. Every
// endpoint has one. Ingest validates endpoints with [Profile.Check], and the dispatcher calls [Profile.Build] and
// [Profile.Verdict] for each attempt. The package does no I/O and takes the time as an argument.
//
// # Adding a profile
//
//   - Add a value to the Profile enum in proto/ringback/v1/endpoint.proto, and regenerate the code.
//   - Add a file to this package with a function that returns the Profile. dps.go is a short example.
//   - List that function in [All] and [For], in profile.go.
//   - If its requests have a new form, teach "ringback listen" to recognise them in internal/cli/listen/check.go.
//   - Update the help and error texts that list the profiles. Search for "crossref.*orcid" to find them.
//   - Add cases to profile_test.go, request_test.go and test/profiles, and describe it in docs/profiles/.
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

// A Profile is a convention for calling receivers. Services should test its fields, not its name or kind, so that a new
// profile needs no change to them.
type Profile struct {
	Kind   pb.Profile
	Name   string
	Policy delivery.Policy // The defaults.

	NeedsHTTPS         bool // Plain HTTP is allowed only to the ranges given with --allow-net.
	Signs              bool // Its endpoints have a signing secret.
	SendsEnvelope      bool // Its body is the standard envelope, which can also be batched or polled.
	NeedsBearer        bool // Its endpoints must have a bearer token.
	NeedsJSON          bool // It can send only events that have a JSON body.
	HonoursRetryAfter  bool // The Retry-After header can lengthen a retry delay.
	AutoDisables       bool // An endpoint is disabled after days in which every attempt failed.
	ReceivesBroadcasts bool // Its endpoints get broadcasts, without their payloads.
	// SelfService lets an API key with only the "hooks" scope set the URLs of the profile's endpoints, test them and
	// list their callbacks.
	SelfService bool
	// RetrieveURLExpiresWithDelivery makes a payload's retrieve URL expire with the delivery. Otherwise the URL is
	// valid for as long as the event is kept.
	RetrieveURLExpiresWithDelivery bool
	// CancelsWhileInactive cancels the deliveries of a paused or disabled endpoint. Otherwise they are held.
	CancelsWhileInactive bool
	// MaxRetryAfterFactor, if set, limits Retry-After to that many times the planned delay.
	MaxRetryAfterFactor int
	// MinDelayAfterTimeout is the shortest delay after a timeout, unless the endpoint has retry delays of its own.
	MinDelayAfterTimeout time.Duration
	// MaxOldSecrets, if set, replaces the default limit on the rotated secrets that still sign.
	MaxOldSecrets int

	maxSecretBytes int    // If set, it replaces the default limit on the length of an HMAC key.
	headerPrefix   string // Endpoints may not set headers with this lower-case prefix.
	needsBody      func(event *storedpb.Event, rawBody bool) bool
	build          func(Message) (Request, error)
	classify       func(status int) delivery.Verdict
}

// All returns every profile, with the default first.
func All() []Profile { return []Profile{standard(), dps(), crossref(), orcid(), notify(), svix()} }

// For returns the profile of the given kind and reports whether it exists. PROFILE_UNSPECIFIED means standard.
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
	case pb.Profile_PROFILE_SVIX:
		return svix(), true
	}
	return Profile{}, false
}

// A Message holds the inputs from which the request of one attempt is built.
type Message struct {
	DeliveryID string
	EndpointID string
	Event      *storedpb.Event
	Body       []byte // The payload. It is set only if NeedsBody returns true.
	Envelope   []byte // The result of NewEnvelope, if the caller has it. Body then points into it.
	RawBody    bool
	// Headers are those of the event or of a transform. Build leaves it to the caller to add them.
	Headers   map[string]string
	Secrets   []secret.Text // The signing secret and, during a rotation, the previous ones.
	Signature *pb.Signature // The endpoint's additional signature, or nil.
	Now       time.Time
	// Retrieve returns the URL from which the receiver can fetch the payload. It must return the same values on every
	// attempt.
	Retrieve func() (url string, expires time.Time)

	ownBody bool // Set by WithBody.
}

func (m Message) occurredAt() time.Time { return time.Unix(0, m.Event.GetOccurredAt()).UTC() }

// A Request holds the headers and body of a POST. Package egress adds the URL and the endpoint's own headers and
// credentials.
type Request struct {
	Headers []Header
	Body    []byte
}

// A Header is an HTTP header. Its name is sent with its letter case unchanged.
type Header struct{ Name, Value string }

// NeedsBody reports whether Build needs the event's payload in Message.Body.
func (p Profile) NeedsBody(event *storedpb.Event, rawBody bool) bool {
	return p.needsBody != nil && p.needsBody(event, rawBody)
}

// Build returns the request for one attempt. An error means that the event can never be sent with this profile.
func (p Profile) Build(m Message) (Request, error) {
	request, err := p.build(m)
	if err != nil {
		return Request{}, err
	}
	// This must be the last step, because it signs the body as it is sent.
	return addSignature(request, m.Signature, m.DeliveryID, m.Now)
}

// Verdict classifies an HTTP status. Status 0 means that there was no response, which every profile retries.
func (p Profile) Verdict(status int) delivery.Verdict {
	if status == 0 {
		return delivery.Retry
	}
	return p.classify(status)
}

// Check validates an endpoint against the profile's rules. The URL is validated separately, by egress.Guard.
func (p Profile) Check(e *pb.Endpoint) error {
	if p.NeedsBearer {
		if err := checkBearer(e.GetAuth().GetBearer()); err != nil {
			return err
		}
	}
	for name := range e.GetHeaders() {
		if err := p.checkHeaderName("headers", name); err != nil {
			return err
		}
	}
	if err := p.checkSignature(e.GetSignature()); err != nil {
		return err
	}
	if e.GetSecret() != "" {
		return p.CheckSecret(secret.Text(e.GetSecret()))
	}
	return nil
}

// OwnsHeader reports whether only the profile may set the header with this name.
func (p Profile) OwnsHeader(name string) bool {
	return p.headerPrefix != "" && strings.HasPrefix(strings.ToLower(name), p.headerPrefix)
}

// checkHeaderName rejects the name of a header that only the profile may set.
func (p Profile) checkHeaderName(field, name string) error {
	if p.OwnsHeader(name) {
		return apierr.Invalid(field,
			"%.100q belongs to the %s profile, and cannot be set: remove it, or use another name", name, p.Name)
	}
	return nil
}

// retryUntilSuccess accepts any 2xx status and retries every other.
func retryUntilSuccess(status int) delivery.Verdict {
	if status/100 == 2 {
		return delivery.Accept
	}
	return delivery.Retry
}
