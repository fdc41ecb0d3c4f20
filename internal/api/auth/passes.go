package auth

import (
	"crypto/hmac"
	"encoding/base64"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	passPrefix               = "rbt_"
	passPurpose seal.Purpose = "pass"

	// OrcidTokenLife is twenty years.
	OrcidTokenLife = 631_138_518 * time.Second

	adminSessionLife  = 12 * time.Hour
	tenantSessionLife = 4 * time.Hour
)

// A pass is a token that holds, sealed, all that it stands for. Nothing is stored for one, so any replica can check it.
func (g *Guard) issue(by Identity, pass *storedpb.TokenClaims, expires time.Time) string {
	pass.Expires = expires.Unix()
	if by.key != nil {
		pass.Key = by.key.GetUid()
	} else {
		pass.AdminDigest = g.adminDigest()
	}
	plain, _ := proto.Marshal(pass) // It holds no text that could be invalid.
	return passPrefix + base64.RawURLEncoding.EncodeToString(g.registry.SystemKey().Seal(passPurpose, plain))
}

func (g *Guard) adminDigest() []byte {
	return g.registry.SystemKey().Digest(passPurpose, g.adminKey[:])[:12]
}

// OrcidTokens are an access token and a refresh token of the caller's key.
func (g *Guard) OrcidTokens(by Identity) (accessToken, refreshToken string) {
	expires, tenant := time.Now().Add(OrcidTokenLife), uint64(by.Tenant.UID)
	return g.issue(by, &storedpb.TokenClaims{Kind: access, Tenant: tenant}, expires),
		g.issue(by, &storedpb.TokenClaims{Kind: refresh, Tenant: tenant}, expires)
}

// LinkToken is the token of a console link.
func (g *Guard) LinkToken(by Identity, tenant id.UID, readOnly bool, expires time.Time) string {
	return g.issue(by, &storedpb.TokenClaims{Kind: link, Tenant: uint64(tenant), ReadOnly: readOnly}, expires)
}

// SessionToken is the token of a console session for the admin, or for the bearer of a link.
func (g *Guard) SessionToken(by Identity) (token string, expires time.Time) {
	pass, life := &storedpb.TokenClaims{Kind: session}, adminSessionLife
	if !by.Admin {
		pass.Tenant, pass.ReadOnly, life = uint64(by.Tenant.UID), !by.Can(pb.Scope_SCOPE_MANAGE), tenantSessionLife
	}
	expires = time.Now().Add(life).Truncate(time.Second)
	return g.issue(by, pass, expires), expires
}

func (g *Guard) openPass(token string) (Identity, error) {
	text, ok := strings.CutPrefix(token, passPrefix)
	sealed, err := base64.RawURLEncoding.Strict().DecodeString(text)
	if !ok || err != nil {
		return Identity{}, errWrong
	}
	var pass storedpb.TokenClaims
	if plain, err := g.registry.SystemKey().Open(passPurpose, sealed); err != nil || proto.Unmarshal(plain, &pass) != nil {
		return Identity{}, errWrong
	}
	bearer := Identity{
		Admin: pass.GetTenant() == 0, Tenant: g.registry.TenantByUID(id.UID(pass.GetTenant())),
		key: g.registry.KeyByUID(id.UID(pass.GetKey())), pass: pass.GetKind(), expires: time.Unix(pass.GetExpires(), 0),
	}
	issuerLives := bearer.key != nil || hmac.Equal(pass.GetAdminDigest(), g.adminDigest())
	if !issuerLives || !bearer.Admin && bearer.Tenant == nil || !time.Now().Before(bearer.expires) {
		return Identity{}, errWrong
	}
	if bearer.pass == link || bearer.pass == session {
		if bearer.Scopes = []pb.Scope{pb.Scope_SCOPE_MANAGE}; pass.GetReadOnly() {
			bearer.Scopes = []pb.Scope{pb.Scope_SCOPE_READ}
		}
	}
	return bearer, nil
}
