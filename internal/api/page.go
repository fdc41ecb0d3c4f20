package api

import (
	"encoding/base64"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

const (
	defaultPageSize = 50
	maxPageSize     = 1000
)

// PageSize is how many to list for a request's page_size.
func PageSize(asked int32) (int, error) {
	switch {
	case asked < 0:
		return 0, apierr.Invalid("page_size", "must not be negative")
	case asked == 0:
		return defaultPageSize, nil
	}
	return min(int(asked), maxPageSize), nil
}

// PageToken spells the place where a page ended. It must hold nothing that the page did not show.
func PageToken(place []byte) string { return base64.RawURLEncoding.EncodeToString(place) }

// DecodePageToken is what PageToken was given: empty for the first page.
func DecodePageToken(token string) ([]byte, error) {
	place, err := base64.RawURLEncoding.DecodeString(token)
	if err != nil {
		return nil, BadPageToken()
	}
	return place, nil
}

// BadPageToken refuses a page_token that no page ended with.
func BadPageToken() error {
	return apierr.Invalid("page_token", "is not the next_page_token of an earlier page")
}
