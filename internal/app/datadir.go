package app

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

// What the data folder holds, beside the files that the command line reads.
const (
	lockFile      = "lock"
	masterKeyFile = "master.key"
	historyFile   = "history.db"
	natsDir       = "nats"
)

func (p *process) path(name string) string { return filepath.Join(p.DataDir, name) }

func (p *process) lockDataDir(context.Context) error {
	if err := os.MkdirAll(p.DataDir, 0o700); err != nil {
		return fmt.Errorf("--data-dir: %w", err)
	}
	lock := flock.New(p.path(lockFile))
	held, err := lock.TryLock()
	if err != nil {
		return fmt.Errorf("--data-dir: %w", err)
	}
	if !held {
		return fmt.Errorf("another process is using the data folder %s: stop it, or give another --data-dir", p.DataDir)
	}
	p.atStop(func() { _ = lock.Close() }) // The lock ends with the process in any case.
	return nil
}

// keep writes a line to a file that only its owner can read. After a power cut the file is whole, or not there.
func (p *process) keep(name, line string) error {
	draft, err := os.CreateTemp(p.DataDir, name+".*")
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	_, err = fmt.Fprintln(draft, line)
	if err := errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	if err := os.Rename(draft.Name(), p.path(name)); err != nil {
		return err
	}
	dir, err := os.Open(p.DataDir)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// post keeps a line in a file for as long as the process runs.
func (p *process) post(name, line string) error {
	p.atStop(func() { _ = os.Remove(p.path(name)) }) // One that stays only makes a client's error less clear.
	return p.keep(name, line)
}
