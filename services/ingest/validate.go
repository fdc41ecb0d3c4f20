package ingest

import (
	"cmp"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const maxPatterns = 256

// validateEndpoint validates and normalises spec, which the caller wants to store in place of before. It fills in
// defaults and restores the secrets that the caller sent back masked.
func (s *Service) validateEndpoint(caller auth.Identity, spec, before *pb.Endpoint) error {
	if err := restoreReadOnlyFields(caller, spec, before); err != nil {
		return err
	}
	spec.Profile = cmp.Or(spec.GetProfile(), pb.Profile_PROFILE_STANDARD)
	wireProfile := s.Registry.Profile(spec.GetProfile())
	if wireProfile == nil {
		return apierr.Invalid("profile", "must be standard, dps, crossref, orcid, notify or svix")
	}
	spec.Secret = profile.CanonicalSecret(spec.GetSecret())
	if spec.GetSecret() == "" || spec.GetSecret() == secret.Mask ||
		spec.GetSecret() == profile.CanonicalSecret(before.GetSecret()) {
		spec.Secret = before.GetSecret()
	}
	if spec.GetSecret() == "" && wireProfile.Signs {
		spec.Secret = profile.NewSecret(false).Reveal()
	}
	normaliseDeliveryOptions(spec, before)
	if proto.Size(spec.GetPolicy()) == 0 {
		spec.Policy = nil
	}
	basic := spec.GetAuth().GetBasic()
	clearsBasic := basic != nil && proto.Size(basic) == 0 && before.GetAuth().GetBasic() != nil
	if spec.GetAuth().GetMethod() == nil || clearsBasic {
		spec.Auth = nil
	}
	if proto.Size(spec.GetClientCertificate()) == 0 {
		spec.ClientCertificate = nil
	}
	if proto.Size(spec.GetSignature()) == 0 {
		spec.Signature = nil
	}
	egress.Unmask(spec, before)
	policy := wireProfile.Policy.With(spec.GetPolicy())
	var destinationErr error
	if !spec.GetPolling() {
		destinationErr = s.Addresses.CheckEndpoint(spec, wireProfile.NeedsHTTPS)
	}
	return cmp.Or(
		checkDeliveryOptions(spec, wireProfile, policy),
		destinationErr,
		wireProfile.Check(spec),
		policy.Check(s.retention()),
		s.checkTransform(spec),
		s.validateSelectors(spec),
		checkDescription(spec.GetDescription()),
		checkAliasAndMetadata(spec, s.Broker.Upgraded()),
		checkBroadcastsNotWidened(caller, spec, before),
		checkNewSettings(spec, s.Broker.Upgraded()),
	)
}

// restoreReadOnlyFields copies the fields that callers cannot set from before into spec, so that a caller can send back
// an endpoint exactly as it was read. It rejects attempts to change the id or state, and changes to broadcasts by
// anyone but the admin.
func restoreReadOnlyFields(caller auth.Identity, spec, before *pb.Endpoint) error {
	switch {
	case spec.GetId() != "" && spec.GetId() != before.GetId():
		return apierr.Invalid("id", "cannot be changed: leave it out, or create a new endpoint")
	case spec.GetState() != pb.EndpointState_ENDPOINT_STATE_UNSPECIFIED && spec.GetState() != before.GetState():
		return apierr.Invalid("state", "is changed only by pausing and resuming the endpoint")
	case spec.GetBroadcasts() != before.GetBroadcasts() && !caller.Admin:
		return apierr.Denied("broadcasts: only the admin key can change it")
	}
	spec.Id, spec.TenantId = before.GetId(), before.GetTenantId()
	spec.CreatedAt, spec.UpdatedAt = before.GetCreatedAt(),
		before.GetUpdatedAt()
	spec.State, spec.DisabledReason = before.GetState(), before.GetDisabledReason()
	spec.FailingSince = before.GetFailingSince()
	spec.EffectivePolicy, spec.PublicKey, spec.Warnings = nil, "", nil
	return nil
}

// validateSelectors validates and normalises the fields that select an endpoint's events: event types, subjects and
// filter.
func (s *Service) validateSelectors(spec *pb.Endpoint) (err error) {
	if len(spec.GetEventTypes()) > maxPatterns {
		return apierr.TooLarge("event_types", "256 types")
	}
	var patterns []string
	for _, pattern := range spec.GetEventTypes() {
		if err := publish.CheckName("event_types", pattern, publish.MaxName); err != nil {
			return err
		}
		if !slices.Contains(patterns, pattern) {
			patterns = append(patterns, pattern)
		}
	}
	spec.EventTypes = patterns
	if patterns == nil {
		spec.EventTypes = []string{"*"}
	}
	spec.Subjects, err = publish.Subjects(spec.GetSubjects())
	if err != nil {
		return err
	}
	spec.Filter = strings.TrimSpace(spec.GetFilter())
	if spec.GetFilter() != "" {
		_, err = s.Registry.CompileFilter(spec.GetFilter())
	}
	return err
}
