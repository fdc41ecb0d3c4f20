package embedded

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/gofrs/flock"
	"github.com/nats-io/nats-server/v2/server"
)

const (
	// sharedMemory is where Linux mounts a file system that is held in memory.
	sharedMemory  = "/dev/shm"
	stagingPrefix = "ringback-batches-"
	stagingLock   = "lock"
	// minStagingRoom is several times the largest batch. nats-server treats a full staging folder like a full disk.
	minStagingRoom = 32 << 20
)

// staging keeps the temporary files of atomic batches in memory.
//
// nats-server collects each atomic batch in a file store of its own, in the stream's "batches" folder, so that it can
// finish the batch after a crash. Creating, syncing and deleting that store takes longer than writing the batch to the
// stream. A stream that uses batches only to share an fsync does not need it to be durable, so its "batches" folder is
// replaced with a link to shared memory. The stream's own files are still synced before a batch is acknowledged.
type staging struct {
	storeDir  string // The server's.
	memoryDir string
	minRoom   int64 // With less free space in memoryDir, the batches are staged on disk.

	mu      sync.Mutex
	streams []string
	dir     string       // This process's folder in memoryDir, or "" before the first use.
	lock    *flock.Flock // Shows other processes that dir is in use.
}

// StageBatchesInMemory makes the atomic batches of these streams faster. In return, a crash that also loses the shared
// memory can leave only the first messages of a batch that had not been acknowledged. nats-server logs an error about
// that when it starts. This has no effect on a system without shared memory.
func (s *Server) StageBatchesInMemory(streams ...string) {
	s.staging.mu.Lock()
	s.staging.streams = streams
	s.staging.mu.Unlock()
	if err := s.staging.link(); err != nil {
		s.config.Logger.Debug("atomic batches are staged on disk", "reason", err)
	}
}

func (s *staging) batchesDir(stream string) string {
	return filepath.Join(s.storeDir, server.JetStreamStoreDir, server.DEFAULT_GLOBAL_ACCOUNT, "streams", stream, "batches")
}

// link creates the links that are missing. nats-server removes them when it starts, and other programs may clean up
// shared memory, so the supervisor calls this regularly.
func (s *staging) link() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.streams) > 0 && measureSpace(s.memoryDir).free < s.minRoom {
		s.unlink()
		return errors.New("the shared memory is nearly full")
	}
	for _, stream := range s.streams {
		if !s.ownsDir() {
			s.unlink()
			if err := s.createDir(); err != nil {
				return err
			}
		}
		link := s.batchesDir(stream)
		if target, _ := os.Readlink(link); target == s.dir {
			continue
		}
		// This fails while a batch is in the folder, and then the next call tries again.
		if err := os.Remove(link); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("remove the folder on disk: %w", err)
		}
		if err := os.Symlink(s.dir, link); err != nil {
			return fmt.Errorf("link to shared memory: %w", err)
		}
	}
	return nil
}

// ownsDir reports whether the folder that this process created still exists.
func (s *staging) ownsDir() bool {
	if s.lock == nil {
		return false
	}
	held, heldErr := s.lock.Stat()
	found, foundErr := os.Stat(s.lock.Path())
	return heldErr == nil && foundErr == nil && os.SameFile(held, found)
}

// createDir creates and locks a folder in shared memory. It first removes the folders of processes that were killed.
func (s *staging) createDir() error {
	others, _ := filepath.Glob(filepath.Join(s.memoryDir, stagingPrefix+"*")) // Only a bad pattern fails.
	for _, other := range others {
		lock := flock.New(filepath.Join(other, stagingLock), flock.SetFlag(os.O_RDONLY))
		if abandoned, _ := lock.TryLock(); abandoned {
			_ = os.RemoveAll(other) // It may belong to another user.
		}
		_ = lock.Close()
	}
	dir, err := os.MkdirTemp(s.memoryDir, stagingPrefix)
	if err != nil {
		return fmt.Errorf("create a folder in shared memory: %w", err)
	}
	s.dir, s.lock = dir, flock.New(filepath.Join(dir, stagingLock))
	if err := s.lock.Lock(); err != nil {
		s.unlink()
		return fmt.Errorf("lock the folder in shared memory: %w", err)
	}
	return nil
}

// unlink removes the links and the folder. Whatever it cannot remove is removed at the next start.
func (s *staging) unlink() {
	if s.lock == nil {
		return
	}
	for _, stream := range s.streams {
		_ = os.Remove(s.batchesDir(stream))
	}
	_ = os.RemoveAll(s.dir)
	_ = s.lock.Close()
	s.dir, s.lock = "", nil
}

func (s *staging) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unlink()
	s.streams = nil
}
