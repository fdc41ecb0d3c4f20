package ingest

import (
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	"github.com/ringback-dev/ringback/internal/api/auth"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func (f *fixture) addKey(scopes ...pb.Scope) *pb.Key {
	f.Helper()
	key, err := f.CreateKey(f.admin, &pb.CreateKeyRequest{TenantId: tenantID, Key: &pb.Key{Scopes: scopes}})
	require.NoError(f, err)
	return key
}

func TestKeyWorksUntilItIsDeleted(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	key := f.addKey(pb.Scope_SCOPE_PUBLISH, pb.Scope_SCOPE_PUBLISH)
	require.Equal(t, []pb.Scope{pb.Scope_SCOPE_PUBLISH}, key.GetScopes())
	request := &pb.PublishRequest{TenantId: tenantID, Event: &pb.Event{Type: "a"}}
	_, err := f.Publish(withKey(t, key.GetSecret()), request)
	require.NoError(t, err)

	listed, err := f.ListKeys(f.admin, &pb.ListKeysRequest{TenantId: tenantID})
	require.NoError(t, err)
	require.Len(t, listed.GetKeys(), 1)
	require.Empty(t, listed.GetKeys()[0].GetSecret(), "the secret is shown only once")

	_, err = f.DeleteKey(f.admin, &pb.DeleteKeyRequest{TenantId: tenantID, Id: key.GetId()})
	require.NoError(t, err)
	_, err = f.Publish(withKey(t, key.GetSecret()), request)
	requireStatus(t, err, codes.Unauthenticated, "")
}

func TestInvalidKeyIsRejected(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	read, hooks := []pb.Scope{pb.Scope_SCOPE_READ}, []pb.Scope{pb.Scope_SCOPE_HOOKS}
	for message, key := range map[string]*pb.Key{
		"is reserved":       {Id: auth.AdminID, Scopes: read},
		"colon":             {Id: "a:b", Scopes: read},
		"at least one":      {},
		"is not one of":     {Scopes: []pb.Scope{99}},
		`the scope "hooks"`: {Scopes: read, OrcidTokens: []string{"0123456789abcdef"}},
		"token number 2":    {Scopes: hooks, OrcidTokens: []string{"0123456789abcdef", "short"}},
	} {
		_, err := f.CreateKey(f.admin, &pb.CreateKeyRequest{TenantId: tenantID, Key: key})
		requireStatus(t, err, codes.InvalidArgument, message)
	}
}

func TestInstallationKeyWaitsForTheUpgradeAndHasNoORCIDTokens(t *testing.T) {
	key := &pb.Key{TenantId: "-", Scopes: []pb.Scope{pb.Scope_SCOPE_MANAGE}}
	require.NoError(t, checkKeyOwner(key, true))
	require.ErrorContains(t, checkKeyOwner(key, false), "finish the upgrade")
	key.OrcidTokens = []string{"0123456789abcdef"}
	require.ErrorContains(t, checkKeyOwner(key, true), "name no tenant")
}
