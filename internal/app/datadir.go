package app

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

// Names of files in the data directory. Package config names the ones that the command line also reads.
const (
	lockFile      = "lock"
	masterKeyFile = "master.key"
	// retiredKeyPrefix is followed by the time at which master.key was found not to open the data any more.
	retiredKeyPrefix = "retired-key-"
	historyFile      = "history.db"
	natsDir          = "nats"
)

func (p *process) path(name string) string { return filepath.Join(p.DataDir, name) }

func (p *process) lockDataDir(context.Context) error {
	if err := os.MkdirAll(p.DataDir, 0o700); err != nil {
		return fmt.Errorf("--data-dir: %w", err)
	}
	lock := flock.New(p.path(lockFile))
	locked, err := lock.TryLock()
	if err != nil {
		return fmt.Errorf("--data-dir: %w", err)
	}
	if !locked {
		return fmt.Errorf("another process is using the data folder %s: stop it, or give another --data-dir", p.DataDir)
	}
	p.atStop(func() { _ = lock.Close() }) // The lock is released on exit in any case.
	return nil
}

// writeFile atomically writes one line to a file in the data directory that only its owner can read. After a power
// failure the file is either complete or absent.
func (p *process) writeFile(name, line string) error {
	temp, err := os.CreateTemp(p.DataDir, name+".*")
	if err != nil {
		return fmt.Errorf("write %s: %w", name, err)
	}
	defer os.Remove(temp.Name())
	_, err = fmt.Fprintln(temp, line)
	err = errors.Join(err, temp.Sync(), temp.Close())
	if err != nil {
		return fmt.Errorf("write %s: %w", name, err)
	}
	if err := os.Rename(temp.Name(), p.path(name)); err != nil {
		return fmt.Errorf("write %s: %w", name, err)
	}
	if err := syncPath(p.DataDir); err != nil {
		return fmt.Errorf("write %s: %w", name, err)
	}
	return nil
}

// syncPath calls fsync on a file or a folder.
func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// writeRuntimeFile writes a file like writeFile, and removes it when the process stops.
func (p *process) writeRuntimeFile(name, line string) error {
	p.atStop(func() { _ = os.Remove(p.path(name)) }) // A stale file only makes a client's error less clear.
	return p.writeFile(name, line)
}
