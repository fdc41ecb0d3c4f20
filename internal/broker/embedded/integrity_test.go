package embedded

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"
)

// writeStore has a real server write a stream of several blocks, and returns its folder and its first and last blocks.
func writeStore(t *testing.T) (dir, first, last string) {
	dir = t.TempDir()
	server, err := Start(Config{Dir: dir, DeferSync: true, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	defer server.Close()
	conn, err := nats.Connect("", nats.InProcessServer(server))
	require.NoError(t, err)
	defer conn.Close()
	js, err := jetstream.New(conn)
	require.NoError(t, err)
	// With this size limit, a block has 32,000 bytes.
	stream, err := js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "S", MaxBytes: 100_000})
	require.NoError(t, err)
	for i := range 50 {
		msg := &nats.Msg{Subject: "S", Data: bytes.Repeat([]byte{byte(i)}, 1000)}
		if i%2 == 0 {
			msg.Header = nats.Header{"Name": {"value"}}
		}
		_, err := js.PublishMsg(t.Context(), msg)
		require.NoError(t, err)
	}
	require.NoError(t, stream.DeleteMsg(t.Context(), 3))
	require.NoError(t, stream.SecureDeleteMsg(t.Context(), 5))
	blocks, err := filepath.Glob(filepath.Join(dir, "jetstream", "*", "streams", "S", "msgs", "*.blk"))
	require.NoError(t, err)
	require.Greater(t, len(blocks), 1)
	return dir, blocks[0], blocks[len(blocks)-1]
}

func TestVerifyStoreTellsDamageFromAnInterruptedWrite(t *testing.T) {
	t.Parallel()
	dir, first, last := writeStore(t)
	require.NoError(t, verifyStore(dir))
	require.NoError(t, verifyStore(filepath.Join(dir, "missing")))

	flip := func(at int) func([]byte) []byte {
		return func(data []byte) []byte {
			data[at] ^= 0x10
			return data
		}
	}
	pad := func(data []byte) []byte { return append(data, make([]byte, 99)...) }
	cut := func(data []byte) []byte { return data[:len(data)-10] }
	for name, test := range map[string]struct {
		path    string
		change  func([]byte) []byte
		damaged bool
	}{
		"a bit of data":                   {first, flip(500), true},
		"a bit of the headers' length":    {first, flip(recordHeadSize + len("S")), true},
		"a bit of data in the last block": {last, flip(500), true},
		"a length in the last block":      {last, flip(2), true},
		"the end of an earlier block":     {first, cut, true},
		"the end of the last block":       {last, cut, false},
		"zeros after the last block":      {last, pad, false},
	} {
		intact, err := os.ReadFile(test.path)
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(test.path, test.change(slices.Clone(intact)), 0o600))
		if err := verifyStore(dir); test.damaged {
			require.ErrorIs(t, err, errDamaged, name)
			require.ErrorContains(t, err, test.path, name)
		} else {
			require.NoError(t, err, name)
		}
		require.NoError(t, os.WriteFile(test.path, intact, 0o600))
	}
}
