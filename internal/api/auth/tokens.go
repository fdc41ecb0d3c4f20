package auth

import (
	"context"
	"crypto/hmac"
	"encoding/base64"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	tokenPrefix                = "rbt_"
	claimsPurpose seal.Purpose = "pass"

	// OrcidTokenLifetime is the lifetime of an ORCID token: twenty years.
	OrcidTokenLifetime = 631_138_518 * time.Second

	adminSessionTTL  = 12 * time.Hour
	tenantSessionTTL = 4 * time.Hour
)

// issue returns a token that contains the encrypted claims. Nothing is stored, so any replica can verify it.
func (g *Guard) issue(by Identity, claims *storedpb.TokenClaims, expires time.Time) string {
	claims.Expires = expires.Unix()
	if by.key != nil {
		claims.Key = by.key.GetUid()
	} else {
		claims.AdminDigest = g.adminDigest()
	}
	plain, _ := proto.Marshal(claims) // Its strings came from a request, so they are UTF-8 and this cannot fail.
	return tokenPrefix + base64.RawURLEncoding.EncodeToString(g.registry.SystemKey().Seal(claimsPurpose, plain))
}

// adminDigest identifies the current admin key in a token, so that changing the key invalidates the token.
func (g *Guard) adminDigest() []byte {
	return g.registry.SystemKey().Digest(claimsPurpose, g.adminKey[:])[:12]
}

// LongOrcidTokens is like OrcidTokens, but issues tokens that the first release accepts too. It is for use during an
// upgrade from that release.
func (g *Guard) LongOrcidTokens(by Identity) (accessToken, refreshToken string) {
	expires, tenant := time.Now().Add(OrcidTokenLifetime), uint64(by.Tenant.UID)
	return g.issue(by, &storedpb.TokenClaims{Kind: access, Tenant: tenant}, expires),
		g.issue(by, &storedpb.TokenClaims{Kind: refresh, Tenant: tenant}, expires)
}

// LinkToken issues the token for a console link. With req.WithToken, the token is a session as well.
func (g *Guard) LinkToken(by Identity, tenant id.UID, req *pb.CreateConsoleLinkRequest, expires time.Time) string {
	claims := &storedpb.TokenClaims{
		Kind: link, Tenant: uint64(tenant), ReadOnly: req.GetReadOnly(), FeatureFlags: req.GetFeatureFlags(),
	}
	if req.GetWithToken() {
		claims.Kind, claims.IsLink = session, true
	}
	return g.issue(by, claims, expires)
}

// SessionToken issues the token for a console session, to the admin or to the bearer of a link.
func (g *Guard) SessionToken(by Identity) (token string, expires time.Time) {
	if by.linkToken != "" {
		return by.linkToken, by.expires // A new session could outlive the token, and its revocation.
	}
	claims, ttl := &storedpb.TokenClaims{Kind: session, FeatureFlags: by.featureFlags}, adminSessionTTL
	if !by.Admin {
		claims.Tenant, claims.ReadOnly, ttl = uint64(by.Tenant.UID), !by.Can(pb.Scope_SCOPE_MANAGE), tenantSessionTTL
	}
	expires = time.Now().Add(ttl).Truncate(time.Second)
	return g.issue(by, claims, expires), expires
}

// RevokeSession ends the caller's console session on every replica.
func (g *Guard) RevokeSession(ctx context.Context, caller Identity) error {
	return g.registry.RevokeSession(ctx, caller.sessionID, caller.expires)
}

// parseToken decrypts and validates a token, and returns its bearer's identity.
func (g *Guard) parseToken(token string) (Identity, error) {
	text, ok := strings.CutPrefix(token, tokenPrefix)
	sealed, err := base64.RawURLEncoding.Strict().DecodeString(text)
	if !ok || err != nil {
		return Identity{}, errBadCredentials
	}
	var claims storedpb.TokenClaims
	plain, err := g.registry.SystemKey().Open(claimsPurpose, sealed)
	if err != nil || proto.Unmarshal(plain, &claims) != nil {
		return Identity{}, errBadCredentials
	}
	bearer := Identity{
		Admin: claims.GetTenant() == 0, Tenant: g.registry.TenantByUID(id.UID(claims.GetTenant())),
		key: g.registry.KeyByUID(id.UID(claims.GetKey())), tokenKind: claims.GetKind(),
		expires: time.Unix(claims.GetExpires(), 0), featureFlags: claims.GetFeatureFlags(),
	}
	if claims.GetIsLink() {
		bearer.linkToken = token
	}
	issuerValid := bearer.key != nil || hmac.Equal(claims.GetAdminDigest(), g.adminDigest())
	if !issuerValid || !bearer.Admin && bearer.Tenant == nil || !time.Now().Before(bearer.expires) {
		return Identity{}, errBadCredentials
	}
	if bearer.tokenKind == session {
		bearer.sessionID = broker.Digest(string(sealed)) // Unlike its base64 text, the ciphertext has only one form.
	}
	if bearer.tokenKind == link || bearer.tokenKind == session {
		bearer.Scopes = []pb.Scope{pb.Scope_SCOPE_MANAGE}
		if claims.GetReadOnly() {
			bearer.Scopes = []pb.Scope{pb.Scope_SCOPE_READ}
		}
	}
	return bearer, nil
}
