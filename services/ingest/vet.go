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

// vet makes an endpoint, as a caller wants it, fit to be stored in place of before, or refuses it.
func (s *Service) vet(caller auth.Identity, spec, before *pb.Endpoint) error {
	if err := keepOwn(caller, spec, before); err != nil {
		return err
	}
	spec.Profile = cmp.Or(spec.GetProfile(), pb.Profile_PROFILE_STANDARD)
	wire := s.Registry.Profile(spec.GetProfile())
	if wire == nil {
		return apierr.Invalid("profile", "must be standard, dps, crossref, orcid or notify")
	}
	if spec.Secret = strings.TrimSpace(spec.GetSecret()); spec.GetSecret() == "" || spec.GetSecret() == secret.Mask {
		spec.Secret = before.GetSecret()
	}
	if spec.GetSecret() == "" && wire.Signs {
		spec.Secret = profile.NewSecret(false).Reveal()
	}
	if proto.Size(spec.GetPolicy()) == 0 {
		spec.Policy = nil
	}
	if basic := spec.GetAuth().GetBasic(); spec.GetAuth().GetMethod() == nil || basic != nil && proto.Size(basic) == 0 && before.GetAuth().GetBasic() != nil {
		spec.Auth = nil
	}
	egress.Unmask(spec, before)
	return cmp.Or(
		s.Addresses.CheckEndpoint(spec, wire.NeedsHTTPS),
		wire.Check(spec),
		wire.Policy.With(spec.GetPolicy()).Check(s.retention()),
		s.vetChoice(spec),
		checkDescription(spec.GetDescription()),
	)
}

// keepOwn puts back the fields that are not the caller's to set. An endpoint that was read can be sent back as it is.
func keepOwn(caller auth.Identity, spec, before *pb.Endpoint) error {
	switch {
	case spec.GetId() != "" && spec.GetId() != before.GetId():
		return apierr.Invalid("id", "cannot be changed")
	case spec.GetState() != pb.EndpointState_ENDPOINT_STATE_UNSPECIFIED && spec.GetState() != before.GetState():
		return apierr.Invalid("state", "is changed only by pausing and resuming the endpoint")
	case spec.GetBroadcasts() != before.GetBroadcasts() && !caller.Admin:
		return apierr.Denied("broadcasts: only the admin key can change it")
	}
	spec.Id, spec.TenantId, spec.CreatedAt, spec.UpdatedAt = before.GetId(), before.GetTenantId(), before.GetCreatedAt(), before.GetUpdatedAt()
	spec.State, spec.DisabledReason, spec.FailingSince = before.GetState(), before.GetDisabledReason(), before.GetFailingSince()
	spec.EffectivePolicy, spec.PublicKey = nil, ""
	return nil
}

// vetChoice sees to the fields that choose an endpoint's events.
func (s *Service) vetChoice(spec *pb.Endpoint) (err error) {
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
	if spec.EventTypes = patterns; patterns == nil {
		spec.EventTypes = []string{"*"}
	}
	if spec.Subjects, err = publish.Subjects(spec.GetSubjects()); err != nil {
		return err
	}
	if spec.Filter = strings.TrimSpace(spec.GetFilter()); spec.GetFilter() != "" {
		_, err = s.Registry.CompileFilter(spec.GetFilter())
	}
	return err
}
