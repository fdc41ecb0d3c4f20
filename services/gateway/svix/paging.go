package svix

import (
	"cmp"
	"encoding/json"
	"iter"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/id"
)

const (
	defaultLimit = 50
	maxLimit     = 250
	// A page ends early once this many items have been examined, or once it has this many bytes.
	maxExamined  = 5000
	maxPageBytes = 16 << 20
)

// A position says where a page starts, and in which direction it is read.
type position struct {
	after      string // The id of the item before the first, or "" to start at the end of the list.
	descending bool
	backwards  bool // The page is shown in the opposite of the direction in which it is read.
	limit      int
}

// position reads the paging parameters of a list with the given default order.
func (c *call) position(descending bool) (position, error) {
	iterator, err := c.textParam("iterator")
	if err != nil {
		return position{}, err
	}
	limit, err := strconv.Atoi(cmp.Or(c.params.Get("limit"), strconv.Itoa(defaultLimit)))
	if err != nil {
		return position{}, badParam("limit", "a number")
	}
	if limit < 1 || limit > maxLimit {
		return position{}, &apiError{
			status: http.StatusUnprocessableEntity, detail: "must be from 1 to 250", location: []string{"query", "limit"},
		}
	}
	after, backwards := strings.CutPrefix(iterator, "-")
	return position{after: after, descending: descending != backwards, backwards: backwards, limit: limit}, nil
}

// orderedPosition is like position, for a list that also takes the parameter order.
func (c *call) orderedPosition(defaultOrder string) (position, error) {
	order := cmp.Or(c.params.Get("order"), defaultOrder)
	if order != "ascending" && order != "descending" {
		return position{}, badParam("order", "ascending or descending")
	}
	return c.position(order == "descending")
}

// pageSize returns how many items to ask the gRPC API for. One more than the limit shows whether the list goes on.
func (p position) pageSize() int32 { return int32(p.limit + 1) }

// nativeAfter converts p.after to an id of the gRPC API. convert, if it is not nil, can adjust that id.
func (p position) nativeAfter(own idPrefix, native id.Prefix, convert func(id.ID) id.ID) (string, error) {
	if p.after == "" {
		return "", nil
	}
	value, ok := own.parse(p.after)
	if !ok {
		return "", badParam("iterator", "the iterator or prevIterator of an earlier page")
	}
	if convert != nil {
		value = convert(value)
	}
	return native.Format(value), nil
}

// sorted returns the items that follow the position, in its direction, for a list that has been read completely.
func sorted[Item any](p position, items []Item, idOf func(Item) string) iter.Seq2[Item, error] {
	direction := 1
	if p.descending {
		direction = -1
	}
	items = slices.DeleteFunc(items, func(item Item) bool {
		return p.after != "" && direction*strings.Compare(idOf(item), p.after) <= 0
	})
	slices.SortFunc(items, func(a, b Item) int { return direction * strings.Compare(idOf(a), idOf(b)) })
	return paging.Slice(items)
}

// page is the response of every list.
type page struct {
	Data         []json.RawMessage `json:"data"`
	Done         bool              `json:"done"`
	Iterator     *string           `json:"iterator"`
	PrevIterator *string           `json:"prevIterator"`
}

// list fills a page from the items that follow a position. show converts an item, or returns nil to leave it out.
func list[Item, Shown any](
	p position, items iter.Seq2[Item, error], idOf func(Item) string, show func(Item) (*Shown, error),
) (response, error) {
	result := page{Data: []json.RawMessage{}, Done: true}
	var first, last, lastExamined string
	examined, size := 0, 0
	for item, err := range items {
		if err != nil {
			return response{}, err
		}
		if examined == maxExamined || size > maxPageBytes {
			result.Done, last = false, lastExamined // The next page continues the search.
			break
		}
		shown, err := show(item)
		if err != nil {
			return response{}, err
		}
		examined, lastExamined = examined+1, idOf(item)
		if shown == nil {
			continue
		}
		if len(result.Data) == p.limit {
			result.Done = false
			break
		}
		data, err := encode(shown)
		if err != nil {
			return response{}, err
		}
		result.Data, size = append(result.Data, data), size+len(data)
		first, last = cmp.Or(first, lastExamined), lastExamined
	}
	if last == "" {
		return reply(http.StatusOK, result)
	}
	first = cmp.Or(first, last)
	if p.backwards {
		slices.Reverse(result.Data)
		first, last = last, first
	}
	result.Iterator, result.PrevIterator = &last, new("-"+first)
	return reply(http.StatusOK, result)
}
