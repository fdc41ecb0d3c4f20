package profile

import (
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
)

// NewSecret makes a signing secret: an Ed25519 key, or one to share for HMAC.
func NewSecret(asymmetric bool) secret.Text {
	key := make([]byte, 32)
	_, _ = rand.Read(key) // It never fails.
	if asymmetric {
		return secret.Text(encode(privatePrefix, ed25519.NewKeyFromSeed(key)))
	}
	return secret.Text(encode(sharedPrefix, key))
}

// CheckSecret refuses what cannot sign.
func CheckSecret(s secret.Text) error {
	_, err := parseSigner(s)
	return err
}

// PublicKey is the whpk_ half of a whsk_ key, and empty for any other secret.
func PublicKey(s secret.Text) string {
	key, err := parseSigner(s)
	if err != nil || key.private == nil {
		return ""
	}
	return encode(publicPrefix, key.private[ed25519.SeedSize:])
}

// Verify checks that one of the signatures of a webhook-signature header is right. It takes a whsec_, whsk_ or whpk_
// key, and leaves the age of the timestamp to the caller.
func Verify(secretOrPublicKey, id, timestamp, signatures string, body []byte) error {
	var fits func(signature string) bool
	if public, ok := decode(publicPrefix, secretOrPublicKey); ok && len(public) == ed25519.PublicKeySize {
		fits = func(signature string) bool {
			raw, ok := decode("v1a,", signature)
			return ok && ed25519.Verify(public, slices.Concat(preamble(id, timestamp), body), raw)
		}
	} else {
		key, err := parseSigner(secret.Text(secretOrPublicKey))
		if err != nil {
			return err
		}
		right := []byte(key.sign(id, timestamp, body))
		fits = func(signature string) bool { return hmac.Equal([]byte(signature), right) }
	}
	if !slices.ContainsFunc(strings.Fields(signatures), fits) {
		return errors.New("no signature matches the key")
	}
	return nil
}

// sign gives the value of the webhook-signature header.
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

// A signer has one of its two keys.
type signer struct {
	shared  []byte
	private ed25519.PrivateKey
}

func parseSigner(s secret.Text) (signer, error) {
	if key, ok := decode(sharedPrefix, s.Reveal()); ok && len(key) >= 24 && len(key) <= 64 {
		return signer{shared: key}, nil
	}
	// Some tools write an Ed25519 key as its seed, and some add the public half.
	if key, ok := decode(privatePrefix, s.Reveal()); ok && len(key) >= ed25519.SeedSize {
		private := ed25519.NewKeyFromSeed(key[:ed25519.SeedSize])
		if len(key) == ed25519.SeedSize || hmac.Equal(key, private) {
			return signer{private: private}, nil
		}
	}
	return signer{}, apierr.Invalid("secret", "must be whsec_ and the base64 of 24 to 64 bytes, or whsk_ and the base64 of an Ed25519 private key")
}

func (s signer) sign(id, timestamp string, body []byte) string {
	if s.private != nil {
		return encode("v1a,", ed25519.Sign(s.private, slices.Concat(preamble(id, timestamp), body)))
	}
	mac := hmac.New(sha256.New, s.shared)
	mac.Write(preamble(id, timestamp))
	mac.Write(body)
	return encode("v1,", mac.Sum(nil))
}

// preamble is what is signed in front of the body.
func preamble(id, timestamp string) []byte { return []byte(id + "." + timestamp + ".") }

func encode(prefix string, b []byte) string { return prefix + base64.StdEncoding.EncodeToString(b) }

func decode(prefix, s string) ([]byte, bool) {
	text, ok := strings.CutPrefix(strings.TrimSpace(s), prefix)
	if !ok {
		return nil, false
	}
	b, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(text, "="))
	return b, err == nil
}
