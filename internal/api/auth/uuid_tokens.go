package auth

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"

	"github.com/google/uuid"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// An ORCID token must be a UUID, which is too short for encrypted claims. It is instead one AES block that contains:
//
//	bytes 0 to 7    the uid of the API key that it was issued to
//	bytes 8 to 11   the kind of token
//	bytes 12 to 15  random bytes
//
// A guess decrypts to random bytes, so it must match a key's uid and a kind, which together have 96 bits. There is no
// room for an expiry, so the token works until its key is deleted.
const (
	uuidLength                    = 36
	uuidTokenPurpose seal.Purpose = "uuid token"
)

// OrcidTokens issues an access token and a refresh token for the caller's key. Each is a version 4 UUID.
func (g *Guard) OrcidTokens(by Identity) (accessToken, refreshToken string) {
	return g.issueUUIDToken(by, access), g.issueUUIDToken(by, refresh)
}

func (g *Guard) issueUUIDToken(by Identity, kind storedpb.PassKind) string {
	var plain, token uuid.UUID
	binary.BigEndian.PutUint64(plain[:8], by.key.GetUid())
	binary.BigEndian.PutUint32(plain[8:12], uint32(kind))
	// Six bits of a UUID are fixed, so one ciphertext in 64 is a valid UUID.
	for block := g.uuidCipher(); token.Version() != 4 || token.Variant() != uuid.RFC4122; {
		_, _ = rand.Read(plain[12:]) // It never fails.
		block.Encrypt(token[:], plain[:])
	}
	return token.String()
}

// parseUUIDToken returns the identity of the bearer of a token from OrcidTokens.
func (g *Guard) parseUUIDToken(text string) (Identity, error) {
	token, err := uuid.Parse(text)
	if err != nil {
		return Identity{}, errBadCredentials
	}
	var plain uuid.UUID
	g.uuidCipher().Decrypt(plain[:], token[:])
	key := g.registry.KeyByUID(id.UID(binary.BigEndian.Uint64(plain[:8])))
	kind := storedpb.PassKind(binary.BigEndian.Uint32(plain[8:12]))
	if key == nil || kind != access && kind != refresh {
		return Identity{}, errBadCredentials
	}
	bearer, err := g.identityOf(key, kind)
	bearer.Scopes = nil // A token does not have its key's scopes.
	return bearer, err
}

func (g *Guard) uuidCipher() cipher.Block {
	block, _ := aes.NewCipher(g.registry.SystemKey().Digest(uuidTokenPurpose, nil)) // A digest is a valid AES-256 key.
	return block
}
