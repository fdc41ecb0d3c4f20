package registry

import (
	"fmt"
	"strings"
	"unicode"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// maxWarnings limits the size of an endpoint's warnings, and the number of searches of the catalogue that fail.
	maxWarnings = 10
	// ownTypePrefix begins the types of test events and operational events, which need no entry in the catalogue.
	ownTypePrefix = "ringback."
)

// Warnings returns a sentence for each of the endpoint's event types that is valid but probably a mistake. The result
// depends on the catalogue, so it is computed on every read and never stored.
func (r *Registry) Warnings(e *Endpoint) []string {
	var warnings []string
	for _, pattern := range e.Spec.GetEventTypes() {
		warning := r.patternWarning(pattern, e.Spec.GetProfile())
		if warning == "" {
			continue
		}
		if len(warnings) == maxWarnings {
			return append(warnings, "More event types have warnings. Fix these to see them.")
		}
		warnings = append(warnings, warning)
	}
	return warnings
}

// patternWarning returns what is probably wrong with an event type pattern, or "" if nothing is.
func (r *Registry) patternWarning(pattern string, wireProfile pb.Profile) string {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if pattern == "*" || r.inCatalogue(pattern) {
		return ""
	}
	switch {
	case strings.ContainsAny(pattern, `"'[]{}()?^$\`) || strings.HasSuffix(pattern, ".>") ||
		strings.HasSuffix(pattern, ".#") || strings.HasSuffix(pattern, ".+") || strings.HasPrefix(pattern, "!"):
		return fmt.Sprintf("The event type %q is matched literally. The only wildcard is *.", pattern)
	case strings.ContainsAny(pattern, ",;|") || strings.ContainsFunc(pattern, unicode.IsSpace):
		return fmt.Sprintf("The event type %q looks like several types, but is matched as one. "+
			"Give each type as its own entry.", pattern)
	case len(r.eventTypes) == 0 || strings.HasPrefix(pattern, ownTypePrefix) || wireProfile == pb.Profile_PROFILE_ORCID:
		// Ringback, not the customer, chooses the type of an ORCID hook.
		return ""
	case strings.Contains(pattern, "*"):
		return fmt.Sprintf("The pattern %q matches no event type in the catalogue.", pattern)
	}
	for name := range r.eventTypes {
		if strings.EqualFold(name, pattern) {
			return fmt.Sprintf("The event type %q is not in the catalogue. Types are case-sensitive.", pattern)
		}
	}
	return fmt.Sprintf("The event type %q is not in the catalogue.", pattern)
}

// inCatalogue reports whether pattern matches a type in the catalogue. The caller must hold r.mu.
func (r *Registry) inCatalogue(pattern string) bool {
	if !strings.Contains(pattern, "*") {
		return r.eventTypes[pattern] != nil
	}
	for name := range r.eventTypes {
		if matchesPattern(pattern, name) {
			return true
		}
	}
	return false
}
