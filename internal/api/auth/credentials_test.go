package auth

import (
	"context"
	"encoding/base64"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/registry/registrytest"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const adminKey = "the admin key"

func start(t testing.TB) (*Guard, *registry.Tenant) {
	r, _ := registrytest.Open(t)
	return NewGuard(r, adminKey), registrytest.Tenant(t, r, "acme")
}

func createKey(t testing.TB, g *Guard, tenant *registry.Tenant, key *pb.Key) *storedpb.Key {
	stored, err := g.HashCredentials(t.Context(), tenant.UID, key)
	require.NoError(t, err)
	require.NoError(t, g.registry.CreateKey(t.Context(), stored))
	return stored
}

func with(ctx context.Context, authorization string) context.Context {
	return metadata.NewIncomingContext(ctx, metadata.Pairs("authorization", authorization))
}

func basic(keyID, secret string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(keyID+":"+secret))
}

func TestAChosenSecretIsSaltedAndHashedSlowlyOnce(t *testing.T) {
	t.Parallel()
	g, tenant := start(t)
	first, second := createKey(t, g, tenant, &pb.Key{Id: "a", Secret: "pass:word"}),
		createKey(t, g, tenant, &pb.Key{Id: "b", Secret: "pass:word"})
	require.Empty(t, first.GetKey().GetSecret())
	require.Empty(t, first.GetDigest(), "a fast hash would undo the slow one")
	require.NotEqual(t, first.GetSlowHash(), second.GetSlowHash())
	_, err := g.identify(with(t.Context(), basic("a", "pass:word")))
	require.NoError(t, err)

	for range cap(g.loginLimiter.hashing) { // Occupy every hashing slot, so that nothing more can be hashed.
		g.loginLimiter.hashing <- struct{}{}
	}
	ended, end := context.WithCancel(t.Context())
	end()
	caller, err := g.identify(with(ended, basic("a", "pass:word")))
	require.NoError(t, err)
	require.Equal(t, "key:a", caller.Actor())
	for _, unverified := range []string{basic("a", "password"), basic("b", "pass:word")} {
		_, err = g.identify(with(ended, unverified))
		require.ErrorIs(t, err, context.Canceled)
	}

	require.NoError(t, g.registry.DeleteKey(t.Context(), tenant.UID, "a"))
	<-g.loginLimiter.hashing
	createKey(t, g, tenant, &pb.Key{Id: "a", Secret: "another"})
	_, err = g.identify(with(t.Context(), basic("a", "pass:word")))
	require.True(t, apierr.Is(err, apierr.KindUnauthenticated),
		"a cached verification must not outlive the key: %v", err)
}

func TestATokenIsInvalidOnceExpiredOrItsIssuerIsDeleted(t *testing.T) {
	t.Parallel()
	g, tenant := start(t)
	key := &pb.Key{Id: "a", Scopes: []pb.Scope{pb.Scope_SCOPE_MANAGE}}
	createKey(t, g, tenant, key)
	issuer, err := g.identify(with(t.Context(), "bearer  "+key.GetSecret()+" "))
	require.NoError(t, err)
	isValid := func(g *Guard, token string) bool { _, err := g.parseToken(token); return err == nil }
	later := time.Now().Add(time.Hour)

	require.False(t, isValid(g, g.LinkToken(issuer, tenant.UID, nil, time.Now().Add(-time.Second))))
	ofKey, ofAdmin := g.LinkToken(issuer, tenant.UID, &pb.CreateConsoleLinkRequest{ReadOnly: true}, later),
		g.LinkToken(Identity{Admin: true}, tenant.UID, nil, later)
	visitor, err := g.parseToken(ofKey)
	require.NoError(t, err)
	ofVisitor, _ := g.SessionToken(visitor)
	visitor, err = g.parseToken(ofVisitor)
	require.NoError(t, err)
	require.Equal(t, []pb.Scope{pb.Scope_SCOPE_READ}, visitor.Scopes)
	require.True(t, g.isStillValid(visitor))

	require.NoError(t, g.registry.DeleteKey(t.Context(), tenant.UID, "a"))
	require.Equal(t, []bool{false, false, false, true}, []bool{
		g.isStillValid(visitor), isValid(g, ofKey), isValid(g, ofVisitor), isValid(g, ofAdmin),
	})
	require.False(t, isValid(NewGuard(g.registry, "a new admin key"), ofAdmin))
	require.NoError(t, g.registry.DeleteTenant(t.Context(), tenant.UID))
	require.False(t, isValid(g, ofAdmin))
}

func TestAnRPCWithoutARuleIsDeniedEvenToTheAdmin(t *testing.T) {
	_, err := NewGuard(nil, adminKey).begin(with(t.Context(), "Bearer "+adminKey), "/ringback.v1.AdminService/Unheard")
	require.True(t, apierr.Is(err, apierr.KindDenied), err)
}

func TestGuessesAreSlowedAfterTheBurst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLoginLimiter()
		try := func(who string, correct bool) time.Duration {
			began := time.Now()
			release, err := l.acquire(t.Context(), who)
			require.NoError(t, err)
			release(correct)
			return time.Since(began)
		}
		for range failureBurst {
			require.Zero(t, try("guesser", false))
		}
		require.Equal(t, failureDelay, try("guesser", false))
		require.Zero(t, try("guesser", true))
		require.Zero(t, try("bystander", false))
	})
}

func TestForwardedForIsTrustedOnlyFromPrivatePeers(t *testing.T) {
	for from, want := range map[[2]string]string{
		{"192.0.2.1:1", "198.51.100.1"}:       "192.0.2.1",
		{"10.0.0.1:1", "198.51.100.1"}:        "198.51.100.1",
		{"10.0.0.1:1", "nonsense"}:            "10.0.0.1",
		{"[::1]:1", "::ffff:198.51.100.1"}:    "198.51.100.1",
		{"[2001:db8::5:6]:1", "198.51.100.1"}: "2001:db8::/64",
	} {
		ctx := peer.NewContext(t.Context(), &peer.Peer{Addr: net.TCPAddrFromAddrPort(netip.MustParseAddrPort(from[0]))})
		require.Equal(t, want, clientAddr(metadata.NewIncomingContext(ctx, metadata.Pairs("x-forwarded-for", from[1]))))
	}
}

func FuzzAuthorization(f *testing.F) {
	g, tenant := start(f)
	createKey(f, g, tenant, &pb.Key{Id: "a"})
	for _, seed := range []string{
		"Bearer " + adminKey, basic(AdminID, adminKey), basic("a", adminKey), basic("a", ""), "Bearer rbt_AQ",
		"Basic", "Bearer", "Bearer 6f1c1a52-8d0e-4b7a-9c3d-2e5f7a9b1c4d",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, header string) {
		if caller, err := g.identify(with(t.Context(), header)); err == nil {
			require.True(t, caller.Admin)
			decoded, _ := base64.StdEncoding.DecodeString(strings.TrimSpace(strings.TrimSpace(header)[len("Basic"):]))
			require.True(t, strings.Contains(header, adminKey) || string(decoded) == AdminID+":"+adminKey)
		}
	})
}
