package ingest

import (
	"strings"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// normaliseDeliveryOptions gives each way of turning an option off the same stored form. spec replaces before.
func normaliseDeliveryOptions(spec, before *pb.Endpoint) {
	spec.Transform = strings.TrimSpace(spec.GetTransform())
	if spec.GetPolling() {
		spec.Url = strings.TrimSpace(spec.GetUrl())
	}
	if policy := spec.GetPolicy(); policy != nil {
		if policy.GetBatch().GetMaxEvents() == 0 && policy.GetBatch().GetMaxWait() == nil {
			policy.Batch = nil
		}
		// Turning `ordered` off is enough, so that a client which does not know order_by can do it too.
		if !policy.GetOrdered() && before.GetPolicy().GetOrdered() {
			policy.OrderBy = nil
		}
	}
}

// checkDeliveryOptions rejects the combinations of polling, batches and transforms that make no sense.
func checkDeliveryOptions(spec *pb.Endpoint, wireProfile *profile.Profile, policy delivery.Policy) error {
	batched, transformed := policy.Batch.Enabled(), spec.GetTransform() != ""
	if _, known := pb.OrderBy_name[int32(spec.GetPolicy().GetOrderBy())]; !known {
		return apierr.Invalid("policy.order_by", "must be endpoint or subject")
	}
	const fixedFormat = "the %s profile has a fixed request format: use the standard profile"
	switch {
	case spec.GetPolling():
		return checkPolling(spec, wireProfile, policy)
	case batched && !wireProfile.SendsEnvelope:
		return apierr.Invalid("policy.batch", fixedFormat, wireProfile.Name)
	case batched && spec.GetRawBody():
		return apierr.Invalid("policy.batch", "a batch is a list of envelopes, so it cannot be sent with raw_body: "+
			"remove one of the two")
	case batched && transformed:
		return apierr.Invalid("policy.batch", "a transform makes the whole request for one event, so it cannot be "+
			"combined with batches: remove one of the two")
	case transformed && !wireProfile.Signs:
		return apierr.Invalid("transform", fixedFormat, wireProfile.Name)
	case transformed && spec.GetRawBody():
		return apierr.Invalid("transform", "it replaces the request's body, so raw_body has no effect: "+
			`remove raw_body, and return {"body": body} to send the published JSON`)
	}
	return nil
}

func checkPolling(spec *pb.Endpoint, wireProfile *profile.Profile, policy delivery.Policy) error {
	if !wireProfile.SendsEnvelope {
		return apierr.Invalid("polling", "the %s profile defines requests to a URL: use the standard profile",
			wireProfile.Name)
	}
	const noRequests = "no request is sent to a polling endpoint"
	for _, setting := range []struct {
		field, why string
		used       bool
	}{
		{"url", noRequests, spec.GetUrl() != ""},
		{"auth", noRequests, spec.GetAuth() != nil},
		{"headers", noRequests, len(spec.GetHeaders()) > 0},
		{"client_certificate", noRequests, spec.GetClientCertificate() != nil},
		{"signature", noRequests, spec.GetSignature() != nil},
		{"raw_body", "a polled event's `data` is already the published JSON", spec.GetRawBody()},
		{"transform", "a polled event's `data` is the published JSON, unchanged", spec.GetTransform() != ""},
		{"policy.batch", "each poll chooses its own max_events", policy.Batch.Enabled()},
		{"policy.ordered", "an event whose lease ends is returned after later ones", policy.Ordered},
		{"policy.rate_per_second", "the poller sets its own pace", policy.RatePerSecond != 0},
	} {
		if setting.used {
			return apierr.Invalid(setting.field, "cannot be combined with polling, because %s: remove one of the two",
				setting.why)
		}
	}
	return nil
}
