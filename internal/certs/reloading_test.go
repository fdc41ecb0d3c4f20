package certs

import (
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestReloadingFollowsTheFileAndKeepsTheLastGoodValue(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "link")
	// swap points the link at a new file, as Kubernetes does.
	swap := func(name, content string) {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
		require.NoError(t, os.Symlink(name, path+".new"))
		require.NoError(t, os.Rename(path+".new", path))
	}
	swap("a", "1")
	var log strings.Builder
	loads := 0
	number, err := Load([]string{path}, slog.New(slog.NewTextHandler(&log, nil)), func() (*int, error) {
		loads++
		data, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		n, err := strconv.Atoi(string(data))
		return &n, err
	})
	require.NoError(t, err)
	require.Equal(t, 1, *number.Current())
	require.Equal(t, 1, loads, "an unchanged file is not read again")

	swap("b", "2")
	require.Equal(t, 2, *number.Current())

	require.NoError(t, os.WriteFile(path, []byte("half"), 0o600))
	require.Equal(t, 2, *number.Current())
	require.Equal(t, 2, *number.Current())
	require.Equal(t, 1, strings.Count(log.String(), "previous ones stay in use"))
	require.NoError(t, os.Remove(path))
	require.Equal(t, 2, *number.Current())

	swap("c", "3")
	require.Equal(t, 3, *number.Current())
}
