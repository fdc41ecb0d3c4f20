package postgres_test

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/history/postgres"
)

func TestAddrs(t *testing.T) {
	for url, want := range map[string][]string{
		"postgres://u:p%40ss@db.test:6432/history":       {"db.test:6432"},
		"postgresql://a.test:1,b.test:2/history":         {"a.test:1", "b.test:2"},
		"postgres://[::1]:5432/history?pool_max_conns=9": {"[::1]:5432"},
	} {
		addrs, err := postgres.Addrs(url)
		require.NoError(t, err, url)
		require.Equal(t, want, addrs)
	}
}

func TestAnInvalidURLIsRefusedWithoutItsPassword(t *testing.T) {
	for _, url := range []string{
		"redis://user:hunter2@db.test",
		"host=db.test password=hunter2",
		"postgres://user:hunter2%zz@db.test/history",
		"postgres://user:1/hunter2@db.test/history",
		"postgres://user:1?hunter2@db.test/history",
		"postgres://user:1#hunter2@db.test/history",
		"postgres://user:1@hunter2@db.test/history",
		"postgres://user:hunter2@db.test:port/history",
		"postgres://db.test/history?password=hunter2&sslmode=sometimes",
		"postgres://user:hunter2@db.test/history?sslmode=verify-full&sslrootcert=" + filepath.Join(t.TempDir(), "missing"),
	} {
		_, err := postgres.Addrs(url)
		require.ErrorContains(t, err, "--postgres-url", url)
		require.NotContains(t, err.Error(), "hunter2")
	}
}
