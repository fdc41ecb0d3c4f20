package embedded

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"
)

const (
	// unknownSize is assumed for a file system that does not report its size.
	unknownSize = 1 << 40
	// maxSize keeps calculations with the size of a practically unlimited file system from overflowing.
	maxSize = 1 << 56
	// minFree is the free space below which the disk counts as full. A server is never started with less, because it
	// could fail to open its streams.
	minFree = 1 << 20

	// The reserve is a file that only takes up space. It is deleted when the disk is full, which leaves room to pause
	// endpoints, revoke keys and delete tenants even if another program has filled the disk.
	reserveFile = "reserve"
	maxReserve  = 4 << 20
	probeFile   = "probe"
)

// space describes a file system, in bytes.
type space struct{ total, free int64 }

func (s space) reserveSize() int64 { return min(maxReserve, s.total/8) }

// AwaitSpace waits until the disk has enough free space to start a server. It deletes the reserve if that is needed.
func AwaitSpace(ctx context.Context, config Config) error {
	options, err := config.options()
	if err != nil {
		return err
	}
	for logged := false; ; logged = true {
		if measureSpace(options.StoreDir).free < minFree {
			removeReserve(options.StoreDir)
		}
		if measureSpace(options.StoreDir).free >= minFree {
			return nil
		}
		if !logged {
			config.Logger.Error("the disk is full: waiting for free space", "dir", options.StoreDir)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(checkInterval):
		}
	}
}

// ensureReserve creates the reserve unless it exists.
func ensureReserve(dir string, size int64) error {
	path := filepath.Join(dir, reserveFile)
	if info, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) && (err != nil || info.Size() == size) {
		return err
	}
	return writeFiller(path, size)
}

// removeReserve deletes the reserve. If that fails, the disk simply stays full.
func removeReserve(dir string) { _ = os.Remove(filepath.Join(dir, reserveFile)) }

// probe checks that a file can be written. Free space does not prove that: a quota or the inodes may be exhausted.
func probe(dir string) error {
	path := filepath.Join(dir, probeFile)
	if err := writeFiller(path, minFree/2); err != nil {
		return err
	}
	return os.Remove(path)
}

// writeFiller writes a file of random bytes, which a file system cannot compress. It leaves no file after an error.
func writeFiller(path string, size int64) error {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = io.CopyN(file, rand.Reader, size)
	if err := errors.Join(err, file.Close()); err != nil {
		_ = os.Remove(path)
		return fmt.Errorf("write %s: %w", filepath.Base(path), err)
	}
	return nil
}

// IsOutOfSpace reports whether an error message is about a full disk or an exhausted disk quota. It works on text,
// because that is all that nats-server passes on.
func IsOutOfSpace(message string) bool {
	return strings.Contains(message, "no space left") || strings.Contains(message, "quota exceeded")
}
