// Package seal provides authenticated encryption (AES-256-GCM) for the data that Ringback stores and the tokens that it
// issues. As in crypto/cipher, Seal encrypts and Open decrypts. Every ciphertext is bound to a [Purpose].
//
// The registry uses it for stored secrets and for the data keys that encrypt each tenant's events. Package auth uses
// it for tokens.
package seal

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
)

// KeySize is the length of a key in bytes.
const KeySize = 32

// ErrBroken is returned by Open if the ciphertext was modified, or was encrypted with another key or purpose.
var ErrBroken = errors.New("the seal does not match")

// A Purpose names what a ciphertext is used for. It is authenticated as additional data, so a ciphertext made for one
// purpose cannot be used for another. Stored data depends on these strings, so they must never change.
type Purpose string

const (
	format    = 1 // The first byte of every ciphertext. Format 1 is the nonce followed by AES-256-GCM output.
	nonceSize = 12
)

// A Key encrypts and decrypts. Formatting it with package fmt does not reveal the key material.
type Key struct {
	aead cipher.AEAD
	mac  []byte
}

// Random returns KeySize random bytes for a new key.
func Random() []byte {
	raw := make([]byte, KeySize)
	_, _ = rand.Read(raw) // It never fails.
	return raw
}

// NewKey derives an encryption key and a MAC key from raw, which must be KeySize bytes long.
func NewKey(raw []byte) (*Key, error) {
	if len(raw) != KeySize {
		return nil, fmt.Errorf("a key has %d bytes, not %d", KeySize, len(raw))
	}
	both, err := hkdf.Expand(sha256.New, raw, "ringback", 2*KeySize)
	if err != nil {
		return nil, fmt.Errorf("derive keys: %w", err)
	}
	block, err := aes.NewCipher(both[:KeySize])
	if err != nil {
		return nil, fmt.Errorf("create AES cipher: %w", err)
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		return nil, fmt.Errorf("create GCM cipher: %w", err)
	}
	return &Key{aead: aead, mac: both[KeySize:]}, nil
}

// Format implements fmt.Formatter.
func (*Key) Format(w fmt.State, _ rune) { _, _ = io.WriteString(w, "seal.Key") }

// Seal encrypts plain under a random nonce.
func (k *Key) Seal(purpose Purpose, plain []byte) []byte {
	var nonce [nonceSize]byte
	_, _ = rand.Read(nonce[:]) // It never fails.
	return k.seal(purpose, nonce[:], plain)
}

// SealDeterministic is like Seal, but always returns the same ciphertext for the same purpose and plaintext.
func (k *Key) SealDeterministic(purpose Purpose, plain []byte) []byte {
	return k.seal(purpose, k.Digest("nonce of "+purpose, plain)[:nonceSize], plain)
}

func (k *Key) seal(purpose Purpose, nonce, plain []byte) []byte {
	out := make([]byte, 0, 1+nonceSize+len(plain)+k.aead.Overhead())
	out = append(append(out, format), nonce...)
	return k.aead.Seal(out, nonce, plain, []byte(purpose))
}

// Open decrypts the output of Seal or SealDeterministic. It returns ErrBroken if authentication fails.
func (k *Key) Open(purpose Purpose, sealed []byte) ([]byte, error) {
	if len(sealed) < 1+nonceSize || sealed[0] != format {
		return nil, ErrBroken
	}
	plain, err := k.aead.Open(nil, sealed[1:1+nonceSize], sealed[1+nonceSize:], []byte(purpose))
	if err != nil {
		return nil, ErrBroken
	}
	return plain, nil
}

// Digest returns the HMAC-SHA256 of the purpose and data.
func (k *Key) Digest(purpose Purpose, data []byte) []byte {
	mac := hmac.New(sha256.New, k.mac)
	mac.Write(append([]byte(purpose), 0))
	mac.Write(data)
	return mac.Sum(nil)
}

// CipherReader returns a reader that encrypts or decrypts r with AES-CTR. The IV is fixed, so the key raw must not be
// used for any other stream. The stream is not authenticated.
func CipherReader(raw []byte, r io.Reader) (io.Reader, error) {
	block, err := aes.NewCipher(raw)
	if err != nil {
		return nil, fmt.Errorf("create AES cipher: %w", err)
	}
	return cipher.StreamReader{S: cipher.NewCTR(block, make([]byte, aes.BlockSize)), R: r}, nil
}
