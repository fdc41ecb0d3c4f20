package ingest

import (
	"cmp"
	"slices"

	"github.com/ringback-dev/ringback/internal/api"
)

// A pageRequest asks for a page of any list.
type pageRequest interface {
	GetPageSize() int32
	GetPageToken() string
}

// readPage is how many a request asks for, and the place after which they begin.
func readPage(req pageRequest) (size int, after string, err error) {
	size, sizeErr := api.PageSize(req.GetPageSize())
	place, placeErr := api.DecodePageToken(req.GetPageToken())
	return size, string(place), cmp.Or(sizeErr, placeErr)
}

// cutPage is the page of all, which are sorted by name, that a request asks for.
func cutPage[T any](req pageRequest, all []T, name func(T) string) (page []T, nextToken string, err error) {
	size, after, err := readPage(req)
	if err != nil {
		return nil, "", err
	}
	first, found := slices.BinarySearchFunc(all, after, func(item T, after string) int { return cmp.Compare(name(item), after) })
	if found {
		first++
	}
	if page = all[first:]; len(page) <= size {
		return page, "", nil
	}
	return page[:size], api.PageToken([]byte(name(page[size-1]))), nil
}
