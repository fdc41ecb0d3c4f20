package embedded

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nats-io/nats-server/v2/server"
)

// syncWorkQueues makes the file system sync every write to the message blocks of the server's work queues.
//
// In a cluster, nats-server 2.15 syncs a stream's Raft log, but its blocks only when it takes a snapshot. When a work
// queue becomes empty, the server deletes its block, and writes the last sequence to a new one. A power cut can keep
// the deletion and lose the new block. The server is then behind its own snapshot, and waits for a leader to catch up
// from. If that happens on all servers, the stream never gets a leader again.
//
// A purge replaces the folder of the blocks, so the supervisor calls this regularly.
func syncWorkQueues(storeDir string) error {
	pattern := filepath.Join(server.JetStreamStoreDir, "*", "streams", "*", server.JetStreamMetaFile)
	metaFiles, _ := fs.Glob(os.DirFS(storeDir), pattern) // Only a bad pattern fails.
	var errs []error
	for _, metaFile := range metaFiles {
		metaFile = filepath.Join(storeDir, metaFile)
		blocks := filepath.Join(filepath.Dir(metaFile), "msgs")
		if !isWorkQueue(metaFile) {
			continue
		}
		// The stream may have been deleted or purged meanwhile.
		if err := syncAllWrites(blocks); err != nil && !errors.Is(err, fs.ErrNotExist) {
			errs = append(errs, fmt.Errorf("%s: %w", blocks, err))
		}
	}
	return errors.Join(errs...)
}

func isWorkQueue(metaFile string) bool {
	var config struct{ Retention server.RetentionPolicy }
	data, err := os.ReadFile(metaFile)
	return err == nil && json.Unmarshal(data, &config) == nil && config.Retention == server.WorkQueuePolicy
}
