package svix

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// readAll follows a list of numbered items to its end, and returns the items that were shown and the number of pages.
func readAll(t *testing.T, count int, show func(string) (*string, error)) (shown []string, pages int) {
	t.Helper()
	p, idOf := position{limit: maxLimit}, func(item string) string { return item }
	for {
		items := make([]string, count)
		for i := range items {
			items[i] = fmt.Sprintf("%05d", i)
		}
		result, err := list(p, sorted(p, items, idOf), idOf, show)
		require.NoError(t, err)
		var decoded struct {
			Data     []string
			Done     bool
			Iterator string
		}
		require.NoError(t, json.Unmarshal(result.body, &decoded))
		shown, pages = append(shown, decoded.Data...), pages+1
		if decoded.Done {
			return shown, pages
		}
		require.Greater(t, decoded.Iterator, p.after)
		p.after = decoded.Iterator
	}
}

func TestALongSearchContinuesOnTheNextPage(t *testing.T) {
	shown, pages := readAll(t, 2*maxExamined+1, func(item string) (*string, error) {
		if item == "00007" || item == "10000" {
			return &item, nil
		}
		return nil, nil
	})
	require.Equal(t, []string{"00007", "10000"}, shown)
	require.Equal(t, 3, pages)
}

func TestLargeItemsEndAPageEarly(t *testing.T) {
	large := strings.Repeat("x", maxPageBytes/2)
	shown, pages := readAll(t, 3, func(string) (*string, error) { return &large, nil })
	require.Len(t, shown, 3)
	require.Equal(t, 2, pages)
}
