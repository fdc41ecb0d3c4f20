package registry

import (
	"cmp"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// maxSigningSecrets is how many secrets of one endpoint can sign at once, including the current one. A profile can
// set another limit.
const maxSigningSecrets = 10

// Secrets returns the signing secrets that are valid at the given time, newest first.
func (e *Endpoint) Secrets(now time.Time) []secret.Text {
	if e.Spec.GetSecret() == "" {
		return nil
	}
	secrets := []secret.Text{secret.Text(e.Spec.GetSecret())}
	for _, retired := range overlappingSecrets(e.stored, now) {
		secrets = append(secrets, secret.Text(retired.GetSecret()))
	}
	return secrets
}

// RotateSecret makes next the endpoint's signing secret. The current secret also signs until the overlap has passed,
// and earlier ones until their own overlaps have. If that would exceed maxSigningSecrets, the oldest is dropped. An
// overlap of 0 is how users respond to a leak, so it stops every old secret.
func RotateSecret(e *storedpb.Endpoint, next secret.Text, now time.Time, overlap time.Duration) {
	older := slices.DeleteFunc(overlappingSecrets(e, now), func(retired *storedpb.RetiredSecret) bool {
		return overlap == 0 || retired.GetSecret() == next.Reveal()
	})
	wireProfile, _ := profile.For(e.GetEndpoint().GetProfile())
	e.OlderSecrets = older[:min(len(older), cmp.Or(wireProfile.MaxOldSecrets, maxSigningSecrets-1)-1)]
	e.PreviousSecret, e.PreviousUntil = e.GetEndpoint().GetSecret(), now.Add(overlap).UnixNano()
	e.Endpoint.Secret = next.Reveal()
}

// overlappingSecrets returns the replaced secrets that still sign at the given time, newest first.
func overlappingSecrets(e *storedpb.Endpoint, now time.Time) []*storedpb.RetiredSecret {
	if e.GetPreviousSecret() == "" {
		return nil
	}
	previous := &storedpb.RetiredSecret{Secret: e.GetPreviousSecret(), Until: e.GetPreviousUntil()}
	all := append([]*storedpb.RetiredSecret{previous}, e.GetOlderSecrets()...)
	return slices.DeleteFunc(all, func(retired *storedpb.RetiredSecret) bool {
		return retired.GetUntil() <= now.UnixNano()
	})
}
