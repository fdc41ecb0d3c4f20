package publish

import (
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
)

// The maximum lengths of text fields in bytes, and the maximum number of subjects.
const (
	MaxName      = 256
	maxReference = 512
	maxSubjects  = 100
)

// CheckText rejects text that is too long, is not UTF-8, or contains control characters, which could be interpreted in
// an HTTP header or a terminal.
func CheckText(field, text string, maxBytes int) error {
	switch {
	case len(text) > maxBytes:
		return apierr.TooLarge(field, fmt.Sprintf("%d bytes", maxBytes))
	case !utf8.ValidString(text):
		return apierr.Invalid(field, "must be UTF-8")
	case strings.ContainsFunc(text, unicode.IsControl):
		return apierr.Invalid(field, "must not hold a control character, such as a line break or a tab")
	}
	return nil
}

// CheckName is CheckText for identifiers. It also rejects an empty name and leading or trailing space.
func CheckName(field, name string, maxBytes int) error {
	if name == "" {
		return apierr.Invalid(field, "is required, and must not be empty")
	}
	if err := CheckText(field, name, maxBytes); err != nil {
		return err
	}
	if name != strings.TrimSpace(name) {
		return apierr.Invalid(field, "%q must not begin or end with a space", name)
	}
	return nil
}

// Subjects validates the subjects of an event or endpoint. It returns them without duplicates, and with the check digit
// x of an ORCID iD in upper case.
func Subjects(given []string) ([]string, error) {
	if len(given) > maxSubjects {
		return nil, apierr.TooLarge("subjects", "100 subjects")
	}
	var subjects []string
	for _, subject := range given {
		if err := CheckName("subjects", subject, MaxName); err != nil {
			return nil, err
		}
		if canonical, ok := profile.ParseORCID(subject); ok && strings.EqualFold(canonical, subject) {
			subject = canonical
		}
		if !slices.Contains(subjects, subject) {
			subjects = append(subjects, subject)
		}
	}
	return subjects, nil
}
