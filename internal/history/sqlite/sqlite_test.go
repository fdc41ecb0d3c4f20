package sqlite_test

import (
	"bytes"
	"database/sql"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/history/historytest"
	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/history/sqlite"
)

func open(t *testing.T, path string) *sqlite.Store {
	store, err := sqlite.Open(path, slog.New(slog.DiscardHandler))
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, store.Close()) })
	return store
}

func head(t *testing.T, store packed.Store) string {
	head, err := store.Head(t.Context(), 0)
	require.NoError(t, err)
	return head
}

// written returns the path of a closed file that has some blocks and the head "one".
func written(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "a ?#%20 history.db")
	store := open(t, path)
	tx := packed.Map{Store: store}.Begin()
	for i := range 100 {
		tx.Put(fmt.Sprintf("k%04d", i), make([]byte, 500))
	}
	require.NoError(t, tx.Commit(t.Context(), "", "one"))
	require.NoError(t, store.Close())
	return path
}

func TestConformance(t *testing.T) {
	historytest.Run(t, open(t, filepath.Join(t.TempDir(), "history.db")))
}

func TestAFileIsKept(t *testing.T) {
	require.Equal(t, "one", head(t, open(t, written(t))))
}

func TestAFileThatCannotBeUsedIsReplaced(t *testing.T) {
	for name, damage := range map[string]func(path string) error{
		"garbage": func(path string) error { return os.WriteFile(path, bytes.Repeat([]byte("junk"), 5000), 0o600) },
		"cut off": func(path string) error { return os.Truncate(path, 5000) },
		"another format": func(path string) error {
			db, err := sql.Open("sqlite", "file:"+strings.NewReplacer("%", "%25", "?", "%3F", "#", "%23").Replace(path))
			require.NoError(t, err)
			defer db.Close()
			_, err = db.Exec("PRAGMA user_version = 999")
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			path := written(t)
			require.NoError(t, damage(path))
			require.Empty(t, head(t, open(t, path)))
		})
	}
}

func TestCorruptionThatIsFoundLater(t *testing.T) {
	path := written(t)
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	clear(data[len(data)/2:])
	require.NoError(t, os.WriteFile(path, data, 0o600))

	store := open(t, path)
	_, err = packed.Map{Store: store}.First(t.Context(), packed.Prefix("k"), 100)
	require.Error(t, err)
	require.Empty(t, head(t, store))
}

func TestAFileThatIsDeletedWhileOpen(t *testing.T) {
	path := written(t)
	store := open(t, path)
	require.NoError(t, os.Remove(path))
	require.Empty(t, head(t, store))
	require.FileExists(t, path)
}

// This test splits and merges pages many times, which makes SQLite leave copies of rows in their free space.
func TestScrubLeavesNothingOfWhatWasDeleted(t *testing.T) {
	dir := t.TempDir()
	store := open(t, filepath.Join(dir, "history.db"))
	random := rand.New(rand.NewPCG(1, 2))
	write := func(value func() string) {
		var change packed.Change
		for i := range 1500 {
			if text := value(); text != "" {
				change.Blocks = append(change.Blocks, packed.Block{
					Last: fmt.Sprintf("k%04d", i), Data: bytes.Repeat([]byte(text), 1+random.IntN(250)),
				})
			}
		}
		require.NoError(t, store.Write(t.Context(), 0, change))
	}
	holds := func() bool {
		files, err := filepath.Glob(filepath.Join(dir, "*"))
		require.NoError(t, err)
		found := false
		for _, file := range files {
			data, err := os.ReadFile(file)
			require.NoError(t, err)
			found = found || bytes.Contains(data, []byte("secret"))
		}
		return found
	}
	for range 4 {
		write(func() string { return []string{"", "", "secret", "public"}[random.IntN(4)] })
	}
	require.True(t, holds())
	write(func() string { return "public" })
	require.NoError(t, store.Scrub(t.Context()))
	require.False(t, holds())
}
