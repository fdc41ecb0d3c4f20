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

// The limits on texts, in bytes, and on subjects.
const (
	MaxName      = 256
	maxReference = 512
	maxSubjects  = 100
)

// CheckText refuses a text that is too long, or that could act as more than text in a header or on a terminal.
func CheckText(field, text string, most int) error {
	switch {
	case len(text) > most:
		return apierr.TooLarge(field, fmt.Sprintf("%d bytes", most))
	case !utf8.ValidString(text):
		return apierr.Invalid(field, "must be UTF-8")
	case strings.ContainsFunc(text, unicode.IsControl):
		return apierr.Invalid(field, "must not hold a control character, such as a line break or a tab")
	}
	return nil
}

// CheckName is CheckText for a text that things are found by: it must be there, with no space around it.
func CheckName(field, name string, most int) error {
	if name == "" {
		return apierr.Invalid(field, "is required, and must not be empty")
	}
	if err := CheckText(field, name, most); err != nil {
		return err
	}
	if name != strings.TrimSpace(name) {
		return apierr.Invalid(field, "%q must not begin or end with a space", name)
	}
	return nil
}

// Subjects checks the subjects of an event or an endpoint. It gives each once, with an ORCID iD's x as a capital.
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
