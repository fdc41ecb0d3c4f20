package ingest

import (
	"slices"
	"strings"

	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// checkCredentialsStay rejects a new URL that would send an endpoint's stored credentials to another origin, unless the
// caller has the manage scope.
func checkCredentialsStay(caller auth.Identity, stored *pb.Endpoint, newURL string) error {
	if caller.Can(pb.Scope_SCOPE_MANAGE) || !egress.MovesCredentials(stored, newURL) {
		return nil
	}
	return apierr.Denied(`url: this endpoint has credentials, so only a key with the scope "manage", or the admin key, ` +
		"can move it to another scheme, host or port")
}

// checkBroadcastsNotWidened rejects a change by which an endpoint with `broadcasts` would receive broadcasts that it
// does not receive now, unless the caller is the admin. spec must already be normalised.
func checkBroadcastsNotWidened(caller auth.Identity, spec, before *pb.Endpoint) error {
	if caller.Admin || !spec.GetBroadcasts() {
		return nil
	}
	const why = "this endpoint receives broadcasts, so only the admin key can"
	for _, subject := range spec.GetSubjects() {
		if !slices.Contains(before.GetSubjects(), subject) {
			return apierr.Denied("subjects: %s add %q", why, subject)
		}
	}
	for _, pattern := range spec.GetEventTypes() {
		if !registry.CoversPattern(before.GetEventTypes(), pattern) {
			return apierr.Denied("event_types: %s add %q", why, pattern)
		}
	}
	// A browser sends the line breaks of a form field as CRLF.
	withLF := strings.NewReplacer("\r\n", "\n").Replace
	if before.GetFilter() != "" && withLF(spec.GetFilter()) != withLF(before.GetFilter()) {
		return apierr.Denied("filter: %s change or remove its filter", why)
	}
	return nil
}

// checkAuthNotLost rejects an update that gives only a Basic password to an endpoint with another kind of credentials.
// The caller probably believes that the endpoint uses Basic, and the update would destroy what it does use.
func checkAuthNotLost(updated, stored *pb.Auth, mask *fieldmaskpb.FieldMask) error {
	basic, paths := updated.GetBasic(), mask.GetPaths()
	if basic == nil || basic.GetUsername() != "" || stored.GetMethod() == nil || stored.GetBasic() != nil ||
		slices.Contains(paths, "*") || slices.Contains(paths, "auth.basic.username") {
		return nil
	}
	return apierr.Invalid("auth.basic.username", "is required, because the endpoint has other credentials that Basic "+
		"would replace: give the user as well (--basic-user), or remove those credentials first")
}
