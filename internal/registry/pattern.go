package registry

import (
	"slices"
	"strings"
)

// WantsType reports whether one of the endpoint's event type patterns matches eventType.
func (e *Endpoint) WantsType(eventType string) bool {
	return slices.ContainsFunc(e.Spec.GetEventTypes(), func(pattern string) bool {
		return matchesPattern(pattern, eventType)
	})
}

// CoversPattern reports whether one of the patterns clearly matches every type that pattern matches.
func CoversPattern(patterns []string, pattern string) bool {
	// Only a * in the wider pattern can match a * in the other, so it also matches whatever that * stands for. Matching
	// the shortest type too rules out "a.**", which unlike "a.*" matches "a.".
	shortest := strings.ReplaceAll(pattern, "*", "")
	return slices.ContainsFunc(patterns, func(wider string) bool {
		return matchesPattern(wider, pattern) && (matchesPattern(wider, shortest) || !matchesPattern(pattern, shortest))
	})
}

// matchesPattern reports whether pattern matches the whole of eventType. Each * matches any run of characters,
// including dots. The run can be empty, except in a final ".*", which stands for the types below a prefix.
func matchesPattern(pattern, eventType string) bool {
	prefix, pattern, hasStar := strings.Cut(pattern, "*")
	rest, hasPrefix := strings.CutPrefix(eventType, prefix)
	if !hasStar || !hasPrefix {
		return hasPrefix && rest == ""
	}
	// The earliest occurrence of each literal leaves the most room for the others, so no backtracking is needed.
	for previous := prefix; ; {
		literal, remaining, more := strings.Cut(pattern, "*")
		if !more && literal == "" {
			return rest != "" || !strings.HasSuffix(previous, ".")
		}
		if !more {
			return strings.HasSuffix(rest, literal)
		}
		_, after, found := strings.Cut(rest, literal)
		if !found {
			return false
		}
		previous, pattern, rest = literal, remaining, after
	}
}

// indexKey returns the name under which a pattern is indexed. For an exact type, that is the type. Otherwise it is the
// whole segments before the first *, followed by *. For example, it is "order.*" for "order.item*.added", and "*" for
// "*.created".
func indexKey(pattern string) string {
	prefix, _, hasStar := strings.Cut(pattern, "*")
	if !hasStar {
		return pattern
	}
	return prefix[:strings.LastIndexByte(prefix, '.')+1] + "*"
}
