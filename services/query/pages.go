package query

import (
	"bytes"
	"crypto/sha256"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/api/apierr"
)

// maxPageBytes keeps a page under the 4 MiB that a gRPC client takes by default.
const maxPageBytes = 3 << 20

// pages is the digest of a listing, which ties its tokens to it. That catches mistakes, and guards nothing: a forged
// token only moves within what its caller may read.
type pages [8]byte

// A place is where a page ended.
type place = [16]byte

// pagesOf takes what must stay the same from page to page. Times are left out, so that "the last hour" can move on.
func pagesOf(listing ...any) pages {
	digest := sha256.Sum256(fmt.Appendf(nil, "%#v", listing))
	return pages(digest[:])
}

func (p pages) token(at place) string { return api.PageToken(append(p[:], at[:]...)) }

// place is zero for the first page.
func (p pages) place(token string) (place, error) {
	data, err := api.DecodePageToken(token)
	switch {
	case err != nil || token == "":
		return place{}, err
	case len(data) != len(p)+len(place{}):
		return place{}, api.BadPageToken()
	case !bytes.HasPrefix(data, p[:]):
		return place{}, apierr.Invalid("page_token", "belongs to another listing: keep the other fields as they were for the first page")
	}
	return place(data[len(p):]), nil
}

// fit cuts a page to maxPageBytes.
func fit[T proto.Message](page []T) []T {
	size := 0
	for i, item := range page {
		if size += proto.Size(item); size > maxPageBytes && i > 0 {
			return page[:i]
		}
	}
	return page
}
