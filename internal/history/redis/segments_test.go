package redis

import (
	"bytes"
	"context"
	"fmt"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/history/historytest"
	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/redisconn/redistest"
)

// The documented limits of Amazon ElastiCache: the arguments of one command, and the largest key that it migrates.
const managedMaxArguments, managedMaxKeySize = 3999, 256_000_000

// argumentLimit is a client hook that fails the test for a command with too many arguments.
type argumentLimit struct{ t *testing.T }

func (argumentLimit) DialHook(next redis.DialHook) redis.DialHook { return next }

func (a argumentLimit) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		assert.LessOrEqual(a.t, len(cmd.Args()), managedMaxArguments, cmd.Name())
		return next(ctx, cmd)
	}
}

func (a argumentLimit) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			assert.LessOrEqual(a.t, len(cmd.Args()), managedMaxArguments, cmd.Name())
		}
		return next(ctx, cmds)
	}
}

func limitedClient(t *testing.T) *redis.Client {
	client := redistest.Start(t).Client()
	client.AddHook(argumentLimit{t})
	return client
}

func numberedBlocks(n int, data []byte) []packed.Block {
	blocks := make([]packed.Block, n)
	for i := range blocks {
		blocks[i] = packed.Block{Last: fmt.Sprintf("k%06d", i), Data: data}
	}
	return blocks
}

func TestConformanceWithTinySegments(t *testing.T) {
	historytest.Run(t, newStore(limitedClient(t), 8))
}

func FuzzDecodeBlock(f *testing.F) {
	f.Add(encodeBlock(packed.Block{Last: "k", Data: []byte("data")}))
	f.Add("\x00")
	f.Add("k\xff")
	f.Fuzz(func(t *testing.T, member string) {
		if block, ok := decodeBlock(member); ok {
			require.Equal(t, member, encodeBlock(block))
		}
	})
}

func TestLargeHistoryStaysWithinTheLimitsOfManagedRedis(t *testing.T) {
	client := limitedClient(t)
	store := New(client)
	blocks := numberedBlocks(maxSegmentBlocks+100, bytes.Repeat([]byte("x"), 1900))
	require.NoError(t, store.Write(t.Context(), 0, packed.Change{Head: "one", Blocks: blocks}))

	keys := client.Keys(t.Context(), "*").Val()
	require.Len(t, keys, 3, "the root and two segments")
	for _, key := range keys {
		// A segment can grow to twice this size, and by one more write, before it is split again.
		require.Less(t, client.MemoryUsage(t.Context(), key, 0).Val(), int64(managedMaxKeySize/8))
	}
}

func TestSegmentsAreSplitAndMergedUnderAnotherReader(t *testing.T) {
	client := limitedClient(t)
	writer, reader := newStore(client, 16), newStore(client, 16)
	blocks := numberedBlocks(200, []byte("data"))
	read := func(r packed.Range) []packed.Block {
		found, err := reader.Read(t.Context(), 0, []packed.Range{r})
		require.NoError(t, err)
		return found[0]
	}
	require.NoError(t, writer.Write(t.Context(), 0, packed.Change{Head: "0", Blocks: blocks}))
	for _, key := range client.Keys(t.Context(), "*[0-9]").Val() {
		require.LessOrEqual(t, client.ZCard(t.Context(), key).Val(), int64(16))
	}
	for i, block := range blocks {
		require.Equal(t, blocks[i:min(i+50, 200)], read(packed.Range{From: "a", Until: "z", Limit: 50}))
		require.Equal(t, blocks[199], read(packed.Range{From: "a", Until: "z", Reverse: true, Limit: 50})[0])
		require.NoError(t, writer.Write(t.Context(), 0, packed.Change{
			OldHead: fmt.Sprint(i), Head: fmt.Sprint(i + 1), Blocks: []packed.Block{{Last: block.Last}},
		}))
	}
	require.EqualValues(t, 2, client.DBSize(t.Context()).Val(), "the root and one segment")
}

func TestAnEvictedKeyIsNoticed(t *testing.T) {
	client := limitedClient(t)
	store, all := newStore(client, 16), []packed.Range{{From: "a", Until: "z", Limit: 1000}}
	fill := packed.Change{Head: "one", Clear: true, Blocks: numberedBlocks(100, []byte("data"))}
	require.NoError(t, store.Write(t.Context(), 0, fill))

	require.NoError(t, client.Del(t.Context(), store.shards[0].key(1)).Err())
	_, err := store.Read(t.Context(), 0, all)
	require.ErrorIs(t, err, packed.ErrDamaged)
	require.ErrorIs(t, store.Write(t.Context(), 0, packed.Change{OldHead: "one", Head: "two", Blocks: fill.Blocks}),
		packed.ErrDamaged)
	fill.OldHead, err = store.Head(t.Context(), 0)
	require.NoError(t, err)
	require.NotEqual(t, "one", fill.OldHead)
	require.NoError(t, store.Write(t.Context(), 0, fill))

	require.NoError(t, client.Del(t.Context(), store.shards[0].root()).Err())
	found, err := store.Read(t.Context(), 0, all)
	require.NoError(t, err)
	require.Empty(t, found[0])
	require.NoError(t, store.Write(t.Context(), 0, packed.Change{Head: "two", Clear: true}))
	require.EqualValues(t, 2, client.DBSize(t.Context()).Val(), "no old segment is left")
}
