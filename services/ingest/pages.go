package ingest

import (
	"cmp"
	"slices"

	"github.com/ringback-dev/ringback/internal/api"
)

// A pageRequest is any request for a page of a list.
type pageRequest interface {
	GetPageSize() int32
	GetPageToken() string
}

// readPage returns the requested page size and the cursor after which the page starts.
func readPage(req pageRequest) (size int, after string, err error) {
	size, sizeErr := api.PageSize(req.GetPageSize())
	cursor, cursorErr := api.DecodePageToken(req.GetPageToken())
	return size, string(cursor), cmp.Or(sizeErr, cursorErr)
}

// An orderedRequest is a pageRequest that can also choose the list's direction and starting point.
type orderedRequest interface {
	GetStartAfter() string
	GetDescending() bool
}

// paginate returns the requested page of all, which must be sorted by name. It may reverse all in place.
func paginate[T any](req pageRequest, all []T, name func(T) string) (page []T, nextToken string, err error) {
	size, after, err := readPage(req)
	if err != nil {
		return nil, "", err
	}
	direction := 1
	if ordered, ok := req.(orderedRequest); ok {
		after = cmp.Or(after, ordered.GetStartAfter())
		if ordered.GetDescending() {
			direction = -1
			slices.Reverse(all)
		}
	}
	first, found := slices.BinarySearchFunc(all, after, func(item T, after string) int {
		if after == "" {
			return 1
		}
		return direction * cmp.Compare(name(item), after)
	})
	if found {
		first++
	}
	page = all[first:]
	if len(page) <= size {
		return page, "", nil
	}
	return page[:size], api.PageToken([]byte(name(page[size-1]))), nil
}
