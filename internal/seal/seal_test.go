package seal

import (
	"bytes"
	"fmt"
	"io"
	"testing"

	"github.com/stretchr/testify/require"
)

func keyOf(t testing.TB, fill byte) *Key {
	key, err := NewKey(bytes.Repeat([]byte{fill}, KeySize))
	require.NoError(t, err)
	return key
}

func TestOnlyTheSameKeyAndPurposeOpen(t *testing.T) {
	key, plain := keyOf(t, 1), []byte("a signing secret")
	for _, sealed := range [][]byte{key.Seal("one", plain), key.SealDeterministic("one", plain)} {
		require.NotContains(t, string(sealed), string(plain))
		opened, err := keyOf(t, 1).Open("one", sealed)
		require.NoError(t, err)
		require.Equal(t, plain, opened)

		_, err = keyOf(t, 2).Open("one", sealed)
		require.ErrorIs(t, err, ErrBroken)
		_, err = key.Open("another", sealed)
		require.ErrorIs(t, err, ErrBroken)
	}
}

func TestModifiedOrTruncatedCiphertextIsRejected(t *testing.T) {
	key := keyOf(t, 1)
	sealed := key.Seal("one", []byte("a signing secret"))
	for i := range sealed {
		changed := bytes.Clone(sealed)
		changed[i] ^= 1
		for _, broken := range [][]byte{changed, sealed[:i]} {
			_, err := key.Open("one", broken)
			require.ErrorIs(t, err, ErrBroken, "at byte %d", i)
		}
	}
}

func TestNonceRepeatsOnlyForTheSamePlaintextAndPurpose(t *testing.T) {
	key := keyOf(t, 1)
	require.Equal(t, key.SealDeterministic("one", []byte("a")), key.SealDeterministic("one", []byte("a")))
	nonces := map[string]bool{}
	for _, sealed := range [][]byte{
		key.Seal("one", []byte("a")), key.Seal("one", []byte("a")),
		key.SealDeterministic("one", []byte("a")), key.SealDeterministic("one", []byte("b")),
		key.SealDeterministic("another", []byte("a")),
	} {
		nonces[string(sealed[1:1+nonceSize])] = true
	}
	require.Len(t, nonces, 5)
}

func TestADigestDependsOnKeyPurposeAndData(t *testing.T) {
	digest := keyOf(t, 1).Digest("ab", []byte("c"))
	require.Equal(t, digest, keyOf(t, 1).Digest("ab", []byte("c")))
	require.NotEqual(t, digest, keyOf(t, 2).Digest("ab", []byte("c")))
	require.NotEqual(t, digest, keyOf(t, 1).Digest("a", []byte("bc")))
	require.NotEqual(t, digest, keyOf(t, 1).Digest("ab", []byte("d")))
}

func TestCipherReaderRoundTrip(t *testing.T) {
	raw := Random()
	crypt := func(data []byte) []byte {
		stream, err := CipherReader(raw, bytes.NewReader(data))
		require.NoError(t, err)
		out, err := io.ReadAll(stream)
		require.NoError(t, err)
		return out
	}
	plain := bytes.Repeat([]byte("private"), 1000)
	require.NotContains(t, string(crypt(plain)), "private")
	require.Equal(t, plain, crypt(crypt(plain)))
}

func TestAKeyHasOneSizeAndCannotBePrinted(t *testing.T) {
	_, err := NewKey(make([]byte, 16))
	require.ErrorContains(t, err, "32 bytes")
	require.Equal(t, "seal.Key seal.Key seal.Key", fmt.Sprintf("%v %#[1]v %[1]x", keyOf(t, 1)))
}

func FuzzOpen(f *testing.F) {
	key := keyOf(f, 1)
	known := key.SealDeterministic("one", []byte("a"))
	f.Add(known)
	f.Fuzz(func(t *testing.T, data []byte) {
		_, err := key.Open("one", data)
		require.Equal(t, bytes.Equal(data, known), err == nil)
	})
}
