package auth

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"errors"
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
	// AdminID is the id that goes with the admin key in Basic.
	AdminID = "admin"

	secretPrefix = "rbk_"

	secretPurpose seal.Purpose = "key secret"
	tokenPurpose  seal.Purpose = "imported token"
)

var errWrong = errors.New("wrong credentials")

// ErrNoCredentials is the answer to a call that needs credentials and has none.
var ErrNoCredentials = apierr.Unauthenticated("this call needs a key: send Authorization: Bearer SECRET, or Basic with its id and secret")

// NewSecret is a random secret, for a key or as the admin key.
func NewSecret() secret.Text { return secret.Text(secretPrefix + rand.Text() + rand.Text()[:14]) }

// HashCredentials turns a key as the operator gave it into one that can be stored. It generates key's secret if there is none.
func (g *Guard) HashCredentials(ctx context.Context, tenant id.UID, key *pb.Key) (*storedpb.Key, error) {
	system := g.registry.SystemKey()
	enrolled := &storedpb.Key{Tenant: uint64(tenant), Uid: uint64(id.NewUID()), Key: &pb.Key{
		Id: key.GetId(), TenantId: key.GetTenantId(), Scopes: key.GetScopes(),
		Description: key.GetDescription(), CreatedAt: key.GetCreatedAt(),
	}}
	for _, token := range key.GetOrcidTokens() {
		enrolled.TokenDigests = append(enrolled.TokenDigests, system.Digest(tokenPurpose, []byte(token)))
	}
	if key.GetSecret() == "" {
		key.Secret = NewSecret().Reveal()
		enrolled.Digest = system.Digest(secretPurpose, []byte(key.GetSecret()))
		return enrolled, nil
	}
	enrolled.Salt = seal.Random()[:16]
	var err error
	enrolled.SlowHash, err = g.slowHash(ctx, key.GetSecret(), enrolled.GetSalt())
	return enrolled, err
}

// slowHash is Argon2id, with 19 MiB and two passes, of a digest that takes the system's key: the stored hash alone
// lets nobody try guesses.
func (g *Guard) slowHash(ctx context.Context, chosen string, salt []byte) ([]byte, error) {
	select {
	case g.logins.hashing <- struct{}{}:
		defer func() { <-g.logins.hashing }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	return argon2.IDKey(g.registry.SystemKey().Digest(secretPurpose, []byte(chosen)), salt, 2, 19<<10, 1, 32), nil
}

func (g *Guard) identify(ctx context.Context) (Identity, error) {
	headers := metadata.ValueFromIncomingContext(ctx, "authorization")
	if len(headers) == 0 || strings.TrimSpace(headers[0]) == "" {
		return Identity{}, ErrNoCredentials
	}
	keyID, given, basic := parseAuthorization(headers[0])
	if hash := sha256.Sum256([]byte(given)); subtle.ConstantTimeCompare(hash[:], g.adminKey[:]) == 1 && (!basic || keyID == AdminID) {
		return Identity{Admin: true}, nil
	}
	if err := g.registry.SyncIfStale(ctx); err != nil {
		return Identity{}, err
	}
	before := g.registry.Revision()
	caller, err := g.check(ctx, keyID, given, basic)
	if errors.Is(err, errWrong) {
		// Another replica may have made the key a moment ago.
		if err := g.registry.Sync(ctx); err != nil {
			return Identity{}, err
		}
		if g.registry.Revision() != before {
			caller, err = g.check(ctx, keyID, given, basic)
		}
	}
	if errors.Is(err, errWrong) {
		return Identity{}, g.logins.failed(ctx)
	}
	return caller, err
}

// parseAuthorization gives an empty secret for a header that it cannot read.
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

func (g *Guard) check(ctx context.Context, keyID, given string, basic bool) (Identity, error) {
	system := g.registry.SystemKey()
	if basic {
		key := g.registry.Key(keyID)
		if key == nil {
			return Identity{}, errWrong
		}
		if key.GetSlowHash() != nil {
			return g.checkChosen(ctx, key, given)
		}
		if subtle.ConstantTimeCompare(system.Digest(secretPurpose, []byte(given)), key.GetDigest()) != 1 {
			return Identity{}, errWrong
		}
		return g.holder(key, noPass)
	}
	// A look-up by a keyed digest takes a time that says nothing about any secret.
	if key := g.registry.KeyByDigest(system.Digest(secretPurpose, []byte(given))); key != nil {
		return g.holder(key, noPass)
	}
	if key := g.registry.KeyByDigest(system.Digest(tokenPurpose, []byte(given))); key != nil {
		return g.holder(key, access)
	}
	return g.openPass(given)
}

// checkChosen pays for the slow hash once for each peer that knows the secret.
func (g *Guard) checkChosen(ctx context.Context, key *registry.Key, given string) (Identity, error) {
	who := peerOf(ctx) + " " + id.UID(key.GetUid()).String()
	proof := string(g.registry.SystemKey().Digest(secretPurpose, []byte(who+" "+given)))
	if _, known := g.logins.proven.Get(proof); known {
		return g.holder(key, noPass)
	}
	release, err := g.logins.turn(ctx, who)
	if err != nil {
		return Identity{}, err
	}
	right := g.logins.proven.Contains(proof)
	defer func() { release(right) }()
	if !right {
		hash, err := g.slowHash(ctx, given, key.GetSalt())
		if err != nil {
			return Identity{}, err
		}
		if right = subtle.ConstantTimeCompare(hash, key.GetSlowHash()) == 1; !right {
			return Identity{}, errWrong
		}
		g.logins.proven.Add(proof, struct{}{})
	}
	return g.holder(key, noPass)
}

func (g *Guard) holder(key *registry.Key, pass storedpb.PassKind) (Identity, error) {
	tenant := g.registry.TenantByUID(id.UID(key.GetTenant()))
	if tenant == nil {
		return Identity{}, errWrong
	}
	return Identity{Tenant: tenant, Scopes: key.GetKey().GetScopes(), key: key, pass: pass}, nil
}
