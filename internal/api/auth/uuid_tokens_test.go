package auth

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestBothFormsOfOrcidTokenWorkUntilTheirKeyIsDeleted(t *testing.T) {
	t.Parallel()
	g, tenant := start(t)
	key := &pb.Key{Id: "a", Scopes: []pb.Scope{pb.Scope_SCOPE_MANAGE}}
	createKey(t, g, tenant, key)
	owner, err := g.identify(with(t.Context(), "Bearer "+key.GetSecret()))
	require.NoError(t, err)

	shortAccess, shortRefresh := g.OrcidTokens(owner)
	longAccess, longRefresh := g.LongOrcidTokens(owner)
	tokens := map[string]storedpb.PassKind{
		shortAccess: access, strings.ToUpper(shortAccess): access, shortRefresh: refresh,
		longAccess: access, longRefresh: refresh,
	}
	for token, kind := range tokens {
		bearer, err := g.check(t.Context(), "", token, false)
		require.NoError(t, err)
		require.Equal(t, kind, bearer.tokenKind)
		require.Equal(t, "key:a", bearer.Actor())
		require.Empty(t, bearer.Scopes)
	}
	require.NoError(t, g.registry.DeleteKey(t.Context(), tenant.UID, "a"))
	for token := range tokens {
		_, err := g.check(t.Context(), "", token, false)
		require.ErrorIs(t, err, errBadCredentials)
	}
}
