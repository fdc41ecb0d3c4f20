package query

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzPageToken(f *testing.F) {
	own, other := newPager("own"), newPager("other")
	f.Add(own.token(cursor{1}))
	f.Add("AAAA")
	f.Fuzz(func(t *testing.T, token string) {
		at, err := own.cursor(token)
		if err != nil || token == "" {
			return
		}
		again, err := own.cursor(own.token(at))
		require.NoError(t, err)
		require.Equal(t, at, again)
		_, err = other.cursor(token)
		require.ErrorContains(t, err, "another listing")
	})
}
