package app

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/ringback-dev/ringback/internal/app/config"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/backupfile"
	"github.com/ringback-dev/ringback/internal/broker/embedded"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// restoringDir is where the embedded broker's files are kept until a restore is complete.
const restoringDir = natsDir + ".restoring"

// A RefusedError says why Restore did not begin. Nothing has been changed.
type RefusedError struct{ error }

// Restore restores a backup into the NATS of the settings or, if they name none, into the data folder. It reads the
// backup twice: first to check it, and then to restore it. open must return a reader at the start of the backup, and is
// told which of the two steps begins.
func Restore(
	ctx context.Context, settings Settings, logger *slog.Logger, open func(step string) io.Reader,
) (*storedpb.BackupHeader, error) {
	p := &process{Settings: settings, logger: logger}
	defer p.stop()
	header, err := backupfile.Verify(open("Checking"))
	if errors.Is(err, backupfile.ErrDamaged) || errors.Is(err, backupfile.ErrNotBackup) {
		return nil, RefusedError{err}
	}
	if err != nil {
		return nil, fmt.Errorf("read the backup: %w", err)
	}
	if err := p.checkMasterKeyOf(header); err != nil {
		return nil, RefusedError{err}
	}
	file, err := backupfile.NewReader(open("Restoring"))
	if err != nil {
		return nil, fmt.Errorf("read the backup: %w", err)
	}
	if p.NATSURL == "" {
		return header, p.restoreDataDir(ctx, file)
	}
	err = broker.Restore(ctx, p.brokerConfig(), file)
	if errors.Is(err, broker.ErrNotEmpty) {
		return nil, RefusedError{fmt.Errorf("%w. Restore into a new NATS or account, before you start any service", err)}
	}
	return header, err
}

// checkMasterKeyOf returns an error unless the services will be able to decrypt the backup's data.
func (p *process) checkMasterKeyOf(header *storedpb.BackupHeader) error {
	source := masterKeyVariable
	text, err := config.Secret(masterKeyVariable)
	if text == "" && err == nil {
		source = p.path(masterKeyFile)
		text, err = config.SecretFile(source)
		if errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("the backup needs its master key: set %s or %s_FILE or, for `ringback up`, copy %s to %s",
				masterKeyVariable, masterKeyVariable, masterKeyFile, p.DataDir)
		}
	}
	if err != nil {
		return err
	}
	master, err := masterKey(source, text)
	if err != nil {
		return err
	}
	previous, err := p.previousMasterKey()
	if err != nil {
		return err
	}
	if !registry.OpensSystemKey(master, header.GetSealedKey()) &&
		(previous == nil || !registry.OpensSystemKey(previous, header.GetSealedKey())) {
		return fmt.Errorf("%s is the wrong master key: give the one that was in use when the backup was taken", source)
	}
	return nil
}

// restoreDataDir restores into a temporary folder and then renames that, so that `ringback up` never finds a part of
// a backup.
func (p *process) restoreDataDir(ctx context.Context, file *backupfile.Reader) error {
	target, temp := p.path(natsDir), p.path(restoringDir)
	checkEmpty := func() error {
		entries, err := os.ReadDir(target)
		if len(entries) > 0 {
			return RefusedError{fmt.Errorf("%w: the data folder %s already holds an installation. Give a new --data-dir",
				broker.ErrNotEmpty, p.DataDir)}
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	}
	if err := checkEmpty(); err != nil { // If `ringback up` is running there, this says more than the lock would.
		return err
	}
	if err := p.lockDataDir(ctx); err != nil {
		return err
	}
	if err := errors.Join(checkEmpty(), os.RemoveAll(temp)); err != nil {
		return err
	}
	defer os.RemoveAll(temp)

	server, err := embedded.Start(embedded.Config{Dir: temp, Logger: p.logger, DeferSync: true})
	if err != nil {
		return err
	}
	p.embedded = server
	err = broker.Restore(ctx, p.brokerConfig(), file)
	server.Close()
	if err != nil {
		return err
	}
	if err := syncTree(temp); err != nil {
		return fmt.Errorf("write the restored data to disk: %w", err)
	}
	_ = os.Remove(target) // It is missing or empty. If it cannot be removed, the next step reports that.
	if err := os.Rename(temp, target); err != nil {
		return fmt.Errorf("move the restored data into place: %w", err)
	}
	return syncPath(p.DataDir)
}

func syncTree(root string) error {
	return filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return syncPath(path)
	})
}
