// Package seal encrypts and authenticates what Ringback stores, and the tokens that it hands out.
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

// ErrBroken is for bytes that were not sealed under this key for this purpose, or were changed since.
var ErrBroken = errors.New("the seal does not match")

// A Purpose keeps what was sealed for one use from passing for another.
type Purpose string

const (
	format    = 1 // The first byte of all that is sealed: AES-256-GCM, with the nonce in front.
	nonceSize = 12
)

// A Key seals and opens. It cannot be printed.
type Key struct {
	aead cipher.AEAD
	mac  []byte
}

// Random is the bytes of a new key.
func Random() []byte {
	raw := make([]byte, KeySize)
	_, _ = rand.Read(raw) // It never fails.
	return raw
}

// NewKey is the key with these bytes.
func NewKey(raw []byte) (*Key, error) {
	if len(raw) != KeySize {
		return nil, fmt.Errorf("a key has %d bytes, not %d", KeySize, len(raw))
	}
	both, err := hkdf.Expand(sha256.New, raw, "ringback", 2*KeySize)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(both[:KeySize])
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCM(block)
	return &Key{aead: aead, mac: both[KeySize:]}, err
}

// Format implements fmt.Formatter.
func (*Key) Format(w fmt.State, _ rune) { _, _ = io.WriteString(w, "seal.Key") }

// Seal encrypts plain under a random nonce.
func (k *Key) Seal(purpose Purpose, plain []byte) []byte {
	var nonce [nonceSize]byte
	_, _ = rand.Read(nonce[:]) // It never fails.
	return k.seal(purpose, nonce[:], plain)
}

// SealDeterministic is Seal, but gives the same bytes whenever plain is the same.
func (k *Key) SealDeterministic(purpose Purpose, plain []byte) []byte {
	return k.seal(purpose, k.Digest("nonce of "+purpose, plain)[:nonceSize], plain)
}

func (k *Key) seal(purpose Purpose, nonce, plain []byte) []byte {
	out := make([]byte, 0, 1+nonceSize+len(plain)+k.aead.Overhead())
	out = append(append(out, format), nonce...)
	return k.aead.Seal(out, nonce, plain, []byte(purpose))
}

// Open is what was sealed.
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

// Digest is a hash of data that only the key's holder can compute.
func (k *Key) Digest(purpose Purpose, data []byte) []byte {
	mac := hmac.New(sha256.New, k.mac)
	mac.Write(append([]byte(purpose), 0))
	mac.Write(data)
	return mac.Sum(nil)
}

// CipherReader encrypts, or decrypts, a stream under raw, which must be used for no other. It does not authenticate.
func CipherReader(raw []byte, r io.Reader) (io.Reader, error) {
	block, err := aes.NewCipher(raw)
	if err != nil {
		return nil, err
	}
	return cipher.StreamReader{S: cipher.NewCTR(block, make([]byte, aes.BlockSize)), R: r}, nil
}
