package describe

import (
	"errors"
	"maps"
	"slices"
	"strings"
)

// Metadata returns the entries as "name=value", sorted by name.
func Metadata(entries map[string]string) []string {
	var pairs []string
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		pairs = append(pairs, name+"="+entries[name])
	}
	return pairs
}

// ParseMetadata is the inverse of Metadata. It skips empty texts.
func ParseMetadata(pairs []string) (map[string]string, error) {
	entries := map[string]string{}
	for _, pair := range pairs {
		name, value, ok := strings.Cut(pair, "=")
		if ok {
			entries[strings.TrimSpace(name)] = value
		} else if pair != "" {
			return nil, errors.New("write each entry as name=value")
		}
	}
	return entries, nil
}
