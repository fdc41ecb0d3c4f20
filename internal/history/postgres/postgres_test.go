package postgres_test

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/historytest"
	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/history/postgres"
	"github.com/ringback-dev/ringback/internal/history/postgres/postgrestest"
)

func table() string { return fmt.Sprint("ringback_history_v", history.Format) }

func open(t *testing.T, url string) *postgres.Store {
	store, err := postgres.Open(url, slog.New(slog.DiscardHandler))
	require.NoError(t, err)
	t.Cleanup(store.Close)
	return store
}

func head(t *testing.T, store packed.Store) string {
	t.Helper()
	head, err := store.Head(t.Context(), 0)
	require.NoError(t, err)
	return head
}

// blocks returns n blocks of the given size, whose keys begin with prefix. With the size 0 they are deletions.
func blocks(prefix string, n, size int) []packed.Block {
	all := make([]packed.Block, n)
	for i := range all {
		all[i] = packed.Block{Last: fmt.Sprintf("%s%06d", prefix, i), Data: bytes.Repeat([]byte{byte(i)}, size)}
	}
	return all
}

// written returns a store that has three blocks and the head "one".
func written(t *testing.T, db *postgrestest.Database) *postgres.Store {
	store := open(t, db.URL)
	require.NoError(t, store.Write(t.Context(), 0, packed.Change{Head: "one", Blocks: blocks("k", 3, 10)}))
	return store
}

func readAll(t *testing.T, store packed.Store) []packed.Block {
	found, err := store.Read(t.Context(), 0, []packed.Range{{Until: "\xff", Limit: 1000}})
	require.NoError(t, err)
	return found[0]
}

func TestStore(t *testing.T) {
	t.Parallel()
	server := postgrestest.Start(t, "autovacuum_naptime=1s")
	for name, test := range map[string]func(*testing.T, *postgrestest.Database){
		"conformance": func(t *testing.T, db *postgrestest.Database) { historytest.Run(t, open(t, db.URL)) },

		"replicas start at once, and one writer wins": testConcurrentStart,
		"an earlier or later schema keeps its data":   testMigration,
		"a lost table is an empty history":            testLostTable,
		"scrubbing drops earlier formats":             testScrub,
		"the space of removed blocks is reused":       testRemovedBlocks,
		"a wrong password is not in the error":        testWrongPassword,
	} {
		t.Run(name, func(t *testing.T) { test(t, server.NewDatabase(t)) })
	}
}

func testConcurrentStart(t *testing.T, db *postgrestest.Database) {
	var stores []*postgres.Store
	for range 8 {
		stores = append(stores, open(t, db.URL))
	}
	for round := range 6 {
		var oldHead string
		if round > 0 {
			oldHead = head(t, stores[0])
		}
		var group errgroup.Group
		var winners atomic.Int32
		for i, store := range stores {
			group.Go(func() error {
				name := fmt.Sprintf("k%d-%d", round, i)
				err := store.Write(t.Context(), 0, packed.Change{
					OldHead: oldHead, Head: name, Clear: round%2 == 1 && i%2 == 1, Blocks: blocks(name, 1, 1),
				})
				if errors.Is(err, packed.ErrConflict) {
					return nil
				}
				winners.Add(1)
				return err
			})
		}
		require.NoError(t, group.Wait())
		require.EqualValues(t, 1, winners.Load())
		require.EqualValues(t, 1,
			db.Int(fmt.Sprintf(`SELECT count(*) FROM %s WHERE last LIKE 'k%d%%'`, table(), round)), "a loser wrote blocks")
	}
}

func testMigration(t *testing.T, db *postgrestest.Database) {
	written(t, db)
	for comment, wantTuned := range map[string]int64{
		"Ringback history, schema version 1": 1, "": 1, "Ringback history, schema version 999": 0,
	} {
		db.Exec(fmt.Sprintf(`ALTER TABLE %[1]s RESET (fillfactor); COMMENT ON TABLE %[1]s IS '%s'`, table(), comment))
		store := open(t, db.URL)
		require.Equal(t, "one", head(t, store))
		require.Equal(t, blocks("k", 3, 10), readAll(t, store))
		require.Equal(t, wantTuned, db.Int(`SELECT count(*) FROM pg_class WHERE 'fillfactor=75' = ANY (reloptions)`), comment)
	}
}

func testLostTable(t *testing.T, db *postgrestest.Database) {
	for _, lose := range []string{"DROP TABLE ", "TRUNCATE "} {
		store := written(t, db)
		db.Exec(lose + table())
		require.ErrorIs(t, store.Write(t.Context(), 0, packed.Change{OldHead: "one", Head: "two"}), packed.ErrConflict)
		require.Empty(t, head(t, store))
		require.Empty(t, readAll(t, store))
	}
}

func testScrub(t *testing.T, db *postgrestest.Database) {
	const countTables = `SELECT count(*) FROM pg_tables WHERE tablename LIKE 'ringback%'`
	db.Exec(`CREATE TABLE ringback_history_v1 (); CREATE TABLE ringback_history_v999 ()`)
	store := written(t, db)
	require.EqualValues(t, 3, db.Int(countTables))
	require.NoError(t, store.Scrub(t.Context()))
	require.EqualValues(t, 2, db.Int(countTables))
	require.Equal(t, "one", head(t, store))
}

// testRemovedBlocks replaces all blocks with new ones again and again, as the retention does.
func testRemovedBlocks(t *testing.T, db *postgrestest.Database) {
	const count = 2000
	store, size := open(t, db.URL), fmt.Sprintf(`SELECT pg_total_relation_size('%s')`, table())
	require.NoError(t, store.Write(t.Context(), 0, packed.Change{Head: "0", Blocks: blocks("k0", count, 1500)}))
	live := db.Int(size)
	for round := 1; round <= 4; round++ {
		require.NoError(t, store.Write(t.Context(), 0, packed.Change{
			OldHead: fmt.Sprint(round - 1), Head: fmt.Sprint(round),
			Blocks: append(blocks(fmt.Sprint("k", round-1), count, 0), blocks(fmt.Sprint("k", round), count, 1500)...),
		}))
		vacuumed := fmt.Sprintf(`SELECT count(*) FROM pg_stat_user_tables WHERE n_tup_del >= %d AND n_dead_tup < %d`,
			round*count, count/4)
		for deadline, poll := time.Now().Add(2*time.Minute), time.Tick(50*time.Millisecond); db.Int(vacuumed) == 0; <-poll {
			require.True(t, time.Now().Before(deadline), "autovacuum does not run")
			head(t, store) // An idle connection is slow to report its statistics.
		}
	}
	require.Less(t, db.Int(size), 7*live/2)
}

// This test rewrites the same blocks again and again, as a trickle of deliveries does.
func TestTheSpaceOfRewrittenBlocksIsReusedWithoutAVacuum(t *testing.T) {
	t.Parallel()
	const count, size, rounds = 30, 1500, 200
	db := postgrestest.Start(t, "autovacuum=off").NewDatabase(t)
	store := written(t, db)
	for range rounds {
		change := packed.Change{OldHead: "one", Head: "one", Blocks: blocks("k", count, size)}
		require.NoError(t, store.Write(t.Context(), 0, change))
	}
	require.Less(t, db.Int(fmt.Sprintf(`SELECT pg_total_relation_size('%s')`, table())), int64(count*size*rounds/4))
}

func testWrongPassword(t *testing.T, db *postgrestest.Database) {
	_, err := open(t, strings.Replace(db.URL, db.Password, "hunter2", 1)).Head(t.Context(), 0)
	require.ErrorContains(t, err, "password authentication failed")
	require.NotContains(t, err.Error(), "hunter2")
}

func TestTheServerStartsLateAndCrashes(t *testing.T) {
	t.Parallel()
	server := postgrestest.Start(t, "autovacuum=off")
	db := server.NewDatabase(t)
	server.Stop()
	var log bytes.Buffer
	store, err := postgres.Open(db.URL, slog.New(slog.NewTextHandler(&log, nil)))
	require.NoError(t, err)
	defer store.Close()
	_, err = store.Head(t.Context(), 0)
	require.Error(t, err)

	server.Restart()
	require.NoError(t, store.Write(t.Context(), 0, packed.Change{Head: "one", Blocks: blocks("k", 3, 10)}))
	require.Contains(t, log.String(), "turn autovacuum on")

	server.Restart()
	_, _ = store.Head(t.Context(), 0) // This may find the broken connection.
	if head(t, store) == "" {         // The crash may lose the write, but never a part of it.
		require.Empty(t, readAll(t, store))
	} else {
		require.Equal(t, blocks("k", 3, 10), readAll(t, store))
	}
}
