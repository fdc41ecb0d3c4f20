package ingest

import (
	"strings"
	"unicode"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/publish"
)

// The limits, in bytes.
const (
	maxTenantID    = 64
	maxID          = 128
	maxDescription = 4096
)

// checkID refuses a chosen id that could not be one segment of a route, even percent-encoded. Members bring their ids
// with them, so little else is refused: Crossref's logins read user/role.
func checkID(field, chosen string, most int) error {
	if err := publish.CheckName(field, chosen, most); err != nil {
		return err
	}
	if chosen == "." || chosen == ".." || chosen == "-" {
		return apierr.Invalid(field, "%q is reserved", chosen)
	}
	return nil
}

// checkDescription allows a note for people to have several lines.
func checkDescription(text string) error {
	return publish.CheckText("description", strings.Map(func(r rune) rune {
		if r < unicode.MaxASCII && unicode.IsSpace(r) {
			return ' '
		}
		return r
	}, text), maxDescription)
}
