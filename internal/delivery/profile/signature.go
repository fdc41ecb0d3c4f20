package profile

import (
	"cmp"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"slices"
	"strings"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/seal/secret"
)

const (
	sharedPrefix  = "whsec_"
	privatePrefix = "whsk_"
	publicPrefix  = "whpk_"

	// The limits on the length of an HMAC key: that of Standard Webhooks, and the highest of any profile.
	standardSecret = 64
	longestSecret  = 75
)

// NewSecret generates a signing secret: an Ed25519 private key if asymmetric is true, and otherwise an HMAC key.
func NewSecret(asymmetric bool) secret.Text {
	key := make([]byte, 32)
	_, _ = rand.Read(key) // It never fails.
	if asymmetric {
		return secret.Text(encode(privatePrefix, ed25519.NewKeyFromSeed(key)))
	}
	return secret.Text(encode(sharedPrefix, key))
}

// CheckSecret returns an API error if s is not a valid signing secret for the default profile.
func CheckSecret(s secret.Text) error { return standard().CheckSecret(s) }

// CheckSecret returns an API error if s is not a valid signing secret for this profile.
func (p Profile) CheckSecret(s secret.Text) error {
	_, err := parseSignerUpTo(s, cmp.Or(p.maxSecretBytes, standardSecret))
	return err
}

// CanonicalSecret returns a signing secret in padded base64 without white space, which every verifier can decode. Any
// other text is only trimmed.
func CanonicalSecret(text string) string {
	for _, prefix := range []string{sharedPrefix, privatePrefix} {
		if key, ok := decode(prefix, text); ok {
			return encode(prefix, key)
		}
	}
	return strings.TrimSpace(text)
}

// PublicKey returns the whpk_ public key of a whsk_ private key, or "" for any other secret.
func PublicKey(s secret.Text) string {
	key, err := parseSigner(s)
	if err != nil || key.private == nil {
		return ""
	}
	return encode(publicPrefix, key.private[ed25519.SeedSize:])
}

// Verify returns an error unless one of the signatures in a webhook-signature header is valid. It accepts a whsec_,
// whsk_ or whpk_ key. The caller must check the age of the timestamp.
func Verify(secretOrPublicKey, id, timestamp, signatures string, body []byte) error {
	var matches func(signature string) bool
	if public, ok := decode(publicPrefix, secretOrPublicKey); ok && len(public) == ed25519.PublicKeySize {
		matches = func(signature string) bool {
			raw, ok := decode("v1a,", signature)
			return ok && ed25519.Verify(public, slices.Concat(signedPrefix(id, timestamp), body), raw)
		}
	} else {
		key, err := parseSigner(secret.Text(secretOrPublicKey))
		if err != nil {
			return err
		}
		expected := []byte(key.sign(id, timestamp, body))
		matches = func(signature string) bool { return hmac.Equal([]byte(signature), expected) }
	}
	if !slices.ContainsFunc(strings.Fields(signatures), matches) {
		return errors.New("no signature matches the key")
	}
	return nil
}

// sign returns the value of the webhook-signature header, with one signature for each secret.
func sign(secrets []secret.Text, id, timestamp string, body []byte) (string, error) {
	if len(secrets) == 0 {
		return "", errors.New("the endpoint has no signing secret")
	}
	signatures := make([]string, 0, 2)
	for _, s := range secrets {
		key, err := parseSigner(s)
		if err != nil {
			return "", err
		}
		signatures = append(signatures, key.sign(id, timestamp, body))
	}
	return strings.Join(signatures, " "), nil
}

// A signer signs with either an HMAC key or an Ed25519 key. Exactly one field is set.
type signer struct {
	shared  []byte
	private ed25519.PrivateKey
}

func parseSigner(s secret.Text) (signer, error) { return parseSignerUpTo(s, longestSecret) }

func parseSignerUpTo(s secret.Text, maxBytes int) (signer, error) {
	if key, ok := decode(sharedPrefix, s.Reveal()); ok && len(key) >= 24 && len(key) <= maxBytes {
		return signer{shared: key}, nil
	}
	// Some tools export an Ed25519 key as only its seed, and others append the public key.
	if key, ok := decode(privatePrefix, s.Reveal()); ok && len(key) >= ed25519.SeedSize {
		private := ed25519.NewKeyFromSeed(key[:ed25519.SeedSize])
		if len(key) == ed25519.SeedSize || hmac.Equal(key, private) {
			return signer{private: private}, nil
		}
	}
	return signer{}, apierr.Invalid("secret",
		"must be whsec_ and the base64 of 24 to %d bytes, or whsk_ and the base64 of an Ed25519 private key", maxBytes)
}

func (s signer) sign(id, timestamp string, body []byte) string {
	if s.private != nil {
		return encode("v1a,", ed25519.Sign(s.private, slices.Concat(signedPrefix(id, timestamp), body)))
	}
	mac := hmac.New(sha256.New, s.shared)
	mac.Write(signedPrefix(id, timestamp))
	mac.Write(body)
	return encode("v1,", mac.Sum(nil))
}

// signedPrefix returns the bytes that precede the body in the signed content.
func signedPrefix(id, timestamp string) []byte { return []byte(id + "." + timestamp + ".") }

func encode(prefix string, b []byte) string { return prefix + base64.StdEncoding.EncodeToString(b) }

func decode(prefix, s string) ([]byte, bool) {
	text, ok := strings.CutPrefix(strings.TrimSpace(s), prefix)
	if !ok {
		return nil, false
	}
	b, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(text, "="))
	return b, err == nil
}
