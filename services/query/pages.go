package query

import (
	"bytes"
	"crypto/sha256"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/id"
)

// maxPageBytes keeps a page below the 4 MiB that a gRPC client accepts by default.
const maxPageBytes = 3 << 20

// A pager encodes and decodes the page tokens of one listing. It is a digest of the listing's parameters, which each
// token includes. This catches client mistakes and is not a security measure: a forged token can only move within what
// the caller may read anyway.
type pager [8]byte

// A cursor is the position at which a page ended.
type cursor = [16]byte

// newPager returns a pager for the parameters that must stay the same from page to page. Callers leave out the time
// range, so that a relative range such as "the last hour" can move.
func newPager(listing ...any) pager {
	digest := sha256.Sum256(fmt.Appendf(nil, "%#v", listing))
	return pager(digest[:])
}

func (p pager) token(at cursor) string { return api.PageToken(append(p[:], at[:]...)) }

// cursor decodes a page token. It returns the zero cursor for the first page.
func (p pager) cursor(token string) (cursor, error) {
	data, err := api.DecodePageToken(token)
	switch {
	case err != nil || token == "":
		return cursor{}, err
	case len(data) != len(p)+len(cursor{}):
		return cursor{}, api.BadPageToken()
	case !bytes.HasPrefix(data, p[:]):
		return cursor{}, apierr.Invalid("page_token",
			"belongs to another listing: keep the other fields as they were for the first page")
	}
	return cursor(data[len(p):]), nil
}

// A positionedRequest asks for a page of a list that is ordered by id.
type positionedRequest interface {
	GetPageToken() string
	GetStartAfter() string
}

// start returns the cursor of the request's page token or, if it has none, that of its start_after.
func (p pager) start(req positionedRequest, prefix id.Prefix) (cursor, error) {
	if req.GetPageToken() != "" || req.GetStartAfter() == "" {
		return p.cursor(req.GetPageToken())
	}
	after, ok := prefix.Parse(req.GetStartAfter())
	if !ok || after.IsZero() {
		return cursor{}, apierr.Invalid("start_after", "must be an id of this list, which is %s and 26 characters", prefix)
	}
	return after, nil
}

// truncatePage shortens a page to fit maxPageBytes, keeping at least one item.
func truncatePage[T proto.Message](page []T) []T {
	size := 0
	for i, item := range page {
		size += proto.Size(item)
		if size > maxPageBytes && i > 0 {
			return page[:i]
		}
	}
	return page
}
