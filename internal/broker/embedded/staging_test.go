package embedded

import (
	"math"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func newStaging(t *testing.T, memoryDir string) *staging {
	s := &staging{storeDir: t.TempDir(), memoryDir: memoryDir, streams: []string{"EVENTS"}}
	require.NoError(t, os.MkdirAll(s.batchesDir("EVENTS"), 0o700))
	t.Cleanup(s.close)
	return s
}

func requireLinked(t *testing.T, s *staging) {
	t.Helper()
	require.NoError(t, s.link())
	require.NoError(t, os.MkdirAll(filepath.Join(s.batchesDir("EVENTS"), "batch"), 0o700))
	require.DirExists(t, filepath.Join(s.dir, "batch"))
}

func TestStagingRepairsItsLinksAndCleansUp(t *testing.T) {
	t.Parallel()
	memoryDir := t.TempDir()
	s := newStaging(t, memoryDir)
	requireLinked(t, s)
	require.NoError(t, os.Remove(s.batchesDir("EVENTS")), "as nats-server does when it starts")
	requireLinked(t, s)
	require.NoError(t, os.RemoveAll(s.dir), "as systemd does when the user logs out")
	requireLinked(t, s)

	s.close()
	left, err := os.ReadDir(memoryDir)
	require.NoError(t, err)
	require.Empty(t, left)
	_, err = os.Lstat(s.batchesDir("EVENTS"))
	require.ErrorIs(t, err, os.ErrNotExist)
}

func TestStagingRemovesOnlyTheFoldersOfDeadProcesses(t *testing.T) {
	t.Parallel()
	memoryDir := t.TempDir()
	living, dead := newStaging(t, memoryDir), newStaging(t, memoryDir)
	requireLinked(t, living)
	requireLinked(t, dead)
	require.NoError(t, dead.lock.Close())

	requireLinked(t, newStaging(t, memoryDir))
	require.DirExists(t, living.dir)
	require.NoDirExists(t, dead.dir)
}

func TestStagingLeavesSharedMemoryThatIsNearlyFull(t *testing.T) {
	t.Parallel()
	s := newStaging(t, t.TempDir())
	requireLinked(t, s)
	s.minRoom = math.MaxInt64
	require.ErrorContains(t, s.link(), "nearly full")
	_, err := os.Lstat(s.batchesDir("EVENTS"))
	require.ErrorIs(t, err, os.ErrNotExist)
	s.minRoom = 0
	requireLinked(t, s)
}

func TestWithoutSharedMemoryBatchesStayOnDisk(t *testing.T) {
	t.Parallel()
	s := newStaging(t, filepath.Join(t.TempDir(), "missing"))
	require.Error(t, s.link())
	require.DirExists(t, s.batchesDir("EVENTS"))
}
