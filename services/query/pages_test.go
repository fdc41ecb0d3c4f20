package query

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzPageToken(f *testing.F) {
	own, other := pagesOf("own"), pagesOf("other")
	f.Add(own.token(place{1}))
	f.Add("AAAA")
	f.Fuzz(func(t *testing.T, token string) {
		at, err := own.place(token)
		if err != nil || token == "" {
			return
		}
		again, err := own.place(own.token(at))
		require.NoError(t, err)
		require.Equal(t, at, again)
		_, err = other.place(token)
		require.ErrorContains(t, err, "another listing")
	})
}
