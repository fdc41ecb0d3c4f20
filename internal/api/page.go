package api

import (
	"encoding/base64"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

const (
	defaultPageSize = 50
	maxPageSize     = 1000
)

// PageSize returns the number of items to list for a request's page_size, after applying the default and the maximum.
func PageSize(requested int32) (int, error) {
	switch {
	case requested < 0:
		return 0, apierr.Invalid("page_size", "must not be negative")
	case requested == 0:
		return defaultPageSize, nil
	}
	return min(int(requested), maxPageSize), nil
}

// PageToken encodes the position at which a page ended. The token is not encrypted, so the position must not contain
// anything that the caller may not see.
func PageToken(position []byte) string { return base64.RawURLEncoding.EncodeToString(position) }

// DecodePageToken returns the position that PageToken encoded. It is empty for the first page.
func DecodePageToken(token string) ([]byte, error) {
	position, err := base64.RawURLEncoding.DecodeString(token)
	if err != nil {
		return nil, BadPageToken()
	}
	return position, nil
}

// BadPageToken returns the API error for an invalid page_token.
func BadPageToken() error {
	return apierr.Invalid("page_token",
		"is not the next_page_token of an earlier page: copy that unchanged, or omit it to start again")
}
