package registry

import (
	"errors"
	"fmt"
	"maps"
	"mime"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/expr"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A request is built in three steps, by the dispatcher and by the previews alike: Message, Transform and Request.

const (
	maxContentType = 256
	// maxTransformError limits an error message, which can quote a part of the body.
	maxTransformError = 500
)

// MayRead reports whether the endpoint may see the payload and the headers of an event that belongs to owner.
func (e *Endpoint) MayRead(owner id.UID) bool { return owner != id.System || e.Spec.GetBroadcasts() }

// Message returns the inputs of a request for an event of owner. The caller adds the payload and Retrieve.
func (e *Endpoint) Message(deliveryID id.ID, event *storedpb.Event, owner id.UID) (profile.Message, error) {
	m := profile.Message{
		DeliveryID: id.Delivery.Format(deliveryID), EndpointID: e.Spec.GetId(), Event: event, RawBody: e.Spec.GetRawBody(),
	}
	if e.MayRead(owner) {
		m.Headers = event.GetHeaders()
	} else if !e.Profile.ReceivesBroadcasts {
		return m, errors.New("the event is a broadcast, and the endpoint no longer has the right to its payload")
	}
	return m, nil
}

// HasTransform reports whether Transform changes a message.
func (e *Endpoint) HasTransform() bool { return e.transform != nil }

// Transform applies the endpoint's transform, if it has one, to a message about an event of owner.
func (e *Endpoint) Transform(m profile.Message, owner id.UID) (profile.Message, error) {
	if e.transform == nil {
		return m, nil
	}
	compiled, err := e.transform()
	if err != nil {
		return m, err
	}
	out, err := e.Evaluate(compiled, m, owner)
	if err != nil {
		return m, err
	}
	// The transform's headers replace those of the event, in any letter case.
	headers := maps.Clone(out.Headers)
	if headers == nil {
		headers = map[string]string{}
	}
	names := slices.Collect(maps.Keys(out.Headers))
	for name, value := range m.Headers {
		if !slices.ContainsFunc(names, func(other string) bool { return strings.EqualFold(name, other) }) {
			headers[name] = value
		}
	}
	m.Headers = headers
	return m.WithBody(out.Body, out.ContentType), nil
}

// Evaluate runs a transform, which need not be the endpoint's own, on what the endpoint may see of a message.
func (e *Endpoint) Evaluate(transform *expr.Transform, m profile.Message, owner id.UID) (expr.Output, error) {
	subjects := m.Event.GetSubjects()
	if owner == id.System { // The other subjects of a broadcast concern other tenants.
		subjects = slices.DeleteFunc(slices.Clone(subjects), func(subject string) bool {
			return !slices.Contains(e.Spec.GetSubjects(), subject)
		})
	}
	out, err := transform.Eval(expr.Input{
		ID: m.DeliveryID, Type: m.Event.GetType(), Reference: m.Event.GetReference(), Subjects: subjects,
		Timestamp: time.Unix(0, m.Event.GetOccurredAt()).UTC(), Body: profile.Data(m),
	})
	if err == nil {
		err = checkTransformHeaders(e.Spec, e.Profile, out.Headers)
	}
	if err == nil {
		err = checkContentType(out.ContentType)
	}
	if err != nil {
		return expr.Output{}, fmt.Errorf("the transform failed: %.*s", maxTransformError,
			strings.ToValidUTF8(err.Error(), "?"))
	}
	return out, nil
}

func checkContentType(contentType string) error {
	if _, _, err := mime.ParseMediaType(contentType); err != nil || len(contentType) > maxContentType {
		return fmt.Errorf("content_type: %.100q is not a media type such as application/json", contentType)
	}
	return nil
}

func checkTransformHeaders(spec *pb.Endpoint, wireProfile *profile.Profile, headers map[string]string) error {
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		switch {
		case strings.EqualFold(name, "Content-Type"):
			return errors.New("headers: remove Content-Type, and return content_type instead")
		case strings.EqualFold(name, "Authorization"), egress.SetsHeader(spec, name), wireProfile.OwnsHeader(name):
			return fmt.Errorf("headers: %.100q belongs to the endpoint's headers, credentials or signatures, "+
				"which a transform cannot change: remove it", name)
		}
	}
	return egress.CheckHeaders(headers)
}

// Request builds and signs the request for a message that is sent at now. An error means that it can never be sent.
func (e *Endpoint) Request(m profile.Message, now time.Time) (profile.Request, error) {
	m.Secrets, m.Signature, m.Now = e.Secrets(now), e.Spec.GetSignature(), now
	request, err := e.Profile.Build(m)
	if err != nil || len(m.Headers) == 0 {
		return request, err
	}
	extra := maps.Clone(m.Headers)
	maps.DeleteFunc(extra, func(name, _ string) bool { return e.Profile.OwnsHeader(name) })
	return egress.AddHeaders(e.Spec, request, extra), nil
}

// CompileTransform compiles a transform for an endpoint. It returns an API error if the transform is invalid, or names
// a header that it may not set.
func (r *Registry) CompileTransform(source string, spec *pb.Endpoint) (*expr.Transform, error) {
	compiled, err := r.expressions.Transform(source)
	if err != nil {
		return nil, err
	}
	headers := map[string]string{}
	for _, name := range compiled.HeaderNames() {
		headers[name] = ""
	}
	if err := checkTransformHeaders(spec, r.Profile(spec.GetProfile()), headers); err != nil {
		return nil, apierr.Invalid("transform", "%v", err)
	}
	return compiled, nil
}

// lazyTransform returns a function that compiles an endpoint's transform on first use, or nil if it has none.
func (r *Registry) lazyTransform(spec *pb.Endpoint) func() (*expr.Transform, error) {
	if spec.GetTransform() == "" {
		return nil
	}
	return sync.OnceValues(func() (*expr.Transform, error) { return r.CompileTransform(spec.GetTransform(), spec) })
}
