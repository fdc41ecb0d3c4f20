package redis_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/history/historytest"
	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/history/redis"
	"github.com/ringback-dev/ringback/internal/redisconn"
	"github.com/ringback-dev/ringback/internal/redisconn/redistest"
)

func open(t *testing.T, url, caFile string) *redis.Store {
	client, err := redisconn.Open(url, redisconn.TLS{CAFile: caFile})
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return redis.New(client)
}

func TestConformance(t *testing.T) {
	t.Run("TLS and a password", func(t *testing.T) {
		server, caFile := redistest.StartTLS(t, "hunter2")
		historytest.Run(t, open(t, "rediss://:hunter2@"+server.Addr, caFile))
	})
	t.Run("Cluster", func(t *testing.T) {
		cluster := redistest.StartCluster(t)
		historytest.Run(t, open(t, cluster.URL, ""))
		for _, node := range cluster.Nodes {
			require.Positive(t, node.Client().DBSize(t.Context()).Val(), "every node has a share")
		}
	})
	t.Run("Sentinel, after a failover", func(t *testing.T) {
		watched := redistest.StartSentinel(t)
		store := open(t, watched.URL, "")
		require.NoError(t, store.Write(t.Context(), 0, packed.Change{Head: "before"}))
		watched.Master.Stop()
		require.Eventually(t, func() bool {
			head, err := store.Head(t.Context(), 0)
			return err == nil && store.Write(t.Context(), 0, packed.Change{OldHead: head, Head: "after"}) == nil
		}, time.Minute, 50*time.Millisecond)
		historytest.Run(t, store)
	})
}

func TestRestoringASnapshotRestoresItsHead(t *testing.T) {
	server := redistest.Start(t)
	store := open(t, server.URL(), "")
	require.NoError(t, store.Write(t.Context(), 0, packed.Change{Head: "one"}))
	require.NoError(t, server.Client().Save(t.Context()).Err())
	require.NoError(t, store.Write(t.Context(), 0, packed.Change{OldHead: "one", Head: "two"}))
	server.Restart()
	require.ErrorIs(t, store.Write(t.Context(), 0, packed.Change{OldHead: "two", Head: "three"}), packed.ErrConflict)
}

func TestFullRedisRejectsWritesButAllowsDeletes(t *testing.T) {
	server := redistest.Start(t)
	store := open(t, server.URL(), "")
	block := []packed.Block{{Last: "k", Data: []byte("data")}}
	require.NoError(t, store.Write(t.Context(), 0, packed.Change{Head: "one", Blocks: block}))
	require.NoError(t, server.Client().ConfigSet(t.Context(), "maxmemory", "1").Err())
	require.ErrorContains(t, store.Write(t.Context(), 0, packed.Change{OldHead: "one", Head: "two", Blocks: block}), "OOM")
	require.NoError(t, store.Write(t.Context(), 0, packed.Change{
		OldHead: "one", Head: "two", Blocks: []packed.Block{{Last: "k"}},
	}))
}

func TestTheHistoryOfAnEarlierFormatIsRemoved(t *testing.T) {
	const older = "ringback:history:v1:{1/1}"
	server := redistest.Start(t)
	store, client := open(t, server.URL(), ""), server.Client()
	require.NoError(t, client.Set(t.Context(), older, "data", 0).Err())
	require.NoError(t, store.Write(t.Context(), 0, packed.Change{Head: "one", Clear: true}))
	require.Greater(t, client.TTL(t.Context(), older).Val(), 23*time.Hour)
	require.NoError(t, store.Scrub(t.Context()))
	require.Zero(t, client.Exists(t.Context(), older).Val())
}
