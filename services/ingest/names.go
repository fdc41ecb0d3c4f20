package ingest

import (
	"strings"
	"unicode"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/publish"
)

// Length limits, in bytes.
const (
	maxTenantID    = 64
	maxID          = 128
	maxDescription = 4096
)

// checkID rejects a caller-chosen id that cannot be one segment of a URL path, even when percent-encoded. It is
// otherwise permissive, because users import existing ids, such as Crossref logins of the form user/role.
func checkID(field, chosen string, maxBytes int) error {
	if err := publish.CheckName(field, chosen, maxBytes); err != nil {
		return err
	}
	if chosen == "." || chosen == ".." || chosen == "-" {
		return apierr.Invalid(field, "%q is reserved: choose another", chosen)
	}
	return nil
}

// checkDescription validates a description. Unlike other text fields, it may contain line breaks and tabs.
func checkDescription(text string) error {
	return publish.CheckText("description", strings.Map(func(r rune) rune {
		if r < unicode.MaxASCII && unicode.IsSpace(r) {
			return ' '
		}
		return r
	}, text), maxDescription)
}
