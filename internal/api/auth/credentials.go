package auth

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"slices"
	"strings"

	"golang.org/x/crypto/argon2"
	"google.golang.org/grpc/metadata"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// AdminID is the user name for the admin key in Basic authentication.
	AdminID = "admin"

	secretPrefix = "rbk_"

	secretPurpose        seal.Purpose = "key secret"
	importedTokenPurpose seal.Purpose = "imported token"
	privateNamePurpose   seal.Purpose = "private name"
)

var errBadCredentials = errors.New("wrong credentials")

// ErrNoCredentials is returned for a call that needs credentials and has none.
var ErrNoCredentials = apierr.Unauthenticated(
	"this call needs a key: send Authorization: Bearer SECRET, or Basic with its id and secret")

// NewSecret generates a random secret for an API key or the admin key.
func NewSecret() secret.Text { return secret.Text(secretPrefix + rand.Text() + rand.Text()[:14]) }

// HashCredentials converts a key to its stored form, which contains only hashes of its secret and tokens. If key has no
// secret, it generates one and sets key.Secret. A generated secret is random enough for a fast hash, while one that the
// operator chose gets a slow, salted hash.
func (g *Guard) HashCredentials(ctx context.Context, tenant id.UID, key *pb.Key) (*storedpb.Key, error) {
	system := g.registry.SystemKey()
	stored := &storedpb.Key{Tenant: uint64(tenant), Uid: uint64(id.NewUID()), Key: &pb.Key{
		Id: key.GetId(), TenantId: key.GetTenantId(), Scopes: key.GetScopes(),
		Description: key.GetDescription(), CreatedAt: key.GetCreatedAt(),
	}}
	for _, token := range key.GetOrcidTokens() {
		stored.TokenDigests = append(stored.TokenDigests, system.Digest(importedTokenPurpose, []byte(token)))
	}
	if key.GetSecret() == "" {
		key.Secret = NewSecret().Reveal()
		stored.Digest = system.Digest(secretPurpose, []byte(key.GetSecret()))
		return stored, nil
	}
	stored.Salt = seal.Random()[:16]
	var err error
	stored.SlowHash, err = g.slowHash(ctx, key.GetSecret(), stored.GetSalt())
	return stored, err
}

// slowHash hashes a chosen secret with Argon2id (19 MiB, two passes). The input is first digested with the system key,
// so the stored hash cannot be attacked offline without that key.
func (g *Guard) slowHash(ctx context.Context, chosen string, salt []byte) ([]byte, error) {
	select {
	case g.loginLimiter.hashing <- struct{}{}:
		defer func() { <-g.loginLimiter.hashing }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	return argon2.IDKey(g.registry.SystemKey().Digest(secretPurpose, []byte(chosen)), salt, 2, 19<<10, 1, 32), nil
}

// identify authenticates the caller from the authorization header.
func (g *Guard) identify(ctx context.Context) (Identity, error) {
	headers := metadata.ValueFromIncomingContext(ctx, "authorization")
	if len(headers) == 0 || strings.TrimSpace(headers[0]) == "" {
		return Identity{}, ErrNoCredentials
	}
	keyID, given, basic := parseAuthorization(headers[0])
	hash := sha256.Sum256([]byte(given))
	if subtle.ConstantTimeCompare(hash[:], g.adminKey[:]) == 1 && (!basic || keyID == AdminID) {
		return Identity{Admin: true}, nil
	}
	if err := g.registry.SyncIfStale(ctx); err != nil {
		return Identity{}, err
	}
	before := g.registry.Revision()
	caller, err := g.check(ctx, keyID, given, basic)
	if errors.Is(err, errBadCredentials) {
		// Another replica may have just created the key, so sync the registry and check again.
		if err := g.registry.Sync(ctx); err != nil {
			return Identity{}, err
		}
		if g.registry.Revision() != before {
			caller, err = g.check(ctx, keyID, given, basic)
		}
	}
	if errors.Is(err, errBadCredentials) {
		return Identity{}, g.loginLimiter.failed(ctx)
	}
	return caller, err
}

// PrivateName returns a name for key that differs from caller to caller, and reveals neither the key nor the caller's
// credentials. It is valid as a token of a NATS subject.
func PrivateName(ctx context.Context, key []byte) string {
	credentials := strings.Join(metadata.ValueFromIncomingContext(ctx, "authorization"), "\n")
	digest := callOf(ctx).guard.registry.SystemKey().Digest(privateNamePurpose, append([]byte(credentials+"\x00"), key...))
	return base64.RawURLEncoding.EncodeToString(digest[:18])
}

// parseAuthorization parses a Bearer or Basic header. It returns an empty secret if the header is malformed.
func parseAuthorization(header string) (keyID, given string, basic bool) {
	scheme, value, _ := strings.Cut(strings.TrimSpace(header), " ")
	value = strings.TrimSpace(value)
	switch {
	case strings.EqualFold(scheme, "Bearer"):
		return "", value, false
	case strings.EqualFold(scheme, "Basic"):
		if pair, err := base64.StdEncoding.DecodeString(value); err == nil {
			keyID, given, _ = strings.Cut(string(pair), ":")
		}
		return keyID, given, true
	}
	return "", "", false
}

// check looks up credentials other than the admin key. It returns errBadCredentials if they match nothing.
func (g *Guard) check(ctx context.Context, keyID, given string, basic bool) (Identity, error) {
	system := g.registry.SystemKey()
	if basic {
		key := g.registry.Key(keyID)
		if key == nil {
			return Identity{}, errBadCredentials
		}
		if key.GetSlowHash() != nil {
			return g.checkChosenSecret(ctx, key, given)
		}
		if subtle.ConstantTimeCompare(system.Digest(secretPurpose, []byte(given)), key.GetDigest()) != 1 {
			return Identity{}, errBadCredentials
		}
		return g.identityOf(key, noToken)
	}
	// The lookup is by a keyed digest, so its timing reveals nothing about any secret.
	if key := g.registry.KeyByDigest(system.Digest(secretPurpose, []byte(given))); key != nil {
		return g.identityOf(key, noToken)
	}
	if key := g.registry.KeyByDigest(system.Digest(importedTokenPurpose, []byte(given))); key != nil {
		return g.identityOf(key, access)
	}
	if len(given) == uuidLength {
		return g.parseUUIDToken(given)
	}
	bearer, err := g.parseToken(given)
	if err != nil || bearer.tokenKind != session {
		return bearer, err
	}
	// The user may have just signed out through another replica.
	if err := g.registry.Sync(ctx); err != nil {
		return Identity{}, err
	}
	if g.registry.IsSessionRevoked(bearer.sessionID) {
		return Identity{}, apierr.Unauthenticated("this session has been signed out: sign in again")
	}
	return bearer, nil
}

// checkChosenSecret verifies a secret that the operator chose. Success is cached per client address and key, so each
// client pays for the slow hash only once.
func (g *Guard) checkChosenSecret(ctx context.Context, key *registry.Key, given string) (Identity, error) {
	who := clientAddr(ctx) + " " + id.UID(key.GetUid()).String()
	cacheKey := string(g.registry.SystemKey().Digest(secretPurpose, []byte(who+" "+given)))
	if _, known := g.loginLimiter.verified.Get(cacheKey); known {
		return g.identityOf(key, noToken)
	}
	release, err := g.loginLimiter.acquire(ctx, who)
	if err != nil {
		return Identity{}, err
	}
	correct := g.loginLimiter.verified.Contains(cacheKey)
	defer func() { release(correct) }()
	if !correct {
		hash, err := g.slowHash(ctx, given, key.GetSalt())
		if err != nil {
			return Identity{}, err
		}
		correct = subtle.ConstantTimeCompare(hash, key.GetSlowHash()) == 1
		if !correct {
			return Identity{}, errBadCredentials
		}
		g.loginLimiter.verified.Add(cacheKey, struct{}{})
	}
	return g.identityOf(key, noToken)
}

func (g *Guard) identityOf(key *registry.Key, tokenKind storedpb.PassKind) (Identity, error) {
	tenant := g.registry.TenantByUID(id.UID(key.GetTenant()))
	if tenant == nil {
		return Identity{}, errBadCredentials
	}
	caller := Identity{Tenant: tenant, Scopes: key.GetKey().GetScopes(), key: key, tokenKind: tokenKind}
	if tenant.IsSystem() {
		caller.Tenant, caller.Admin = nil, slices.Contains(caller.Scopes, pb.Scope_SCOPE_ADMIN)
	}
	return caller, nil
}
