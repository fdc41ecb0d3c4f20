package app

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/app/config"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/seal/secret"
)

const (
	adminKeyVariable    = "RINGBACK_ADMIN_KEY"
	masterKeyVariable   = "RINGBACK_MASTER_KEY"
	previousKeyVariable = "RINGBACK_PREVIOUS_MASTER_KEY"

	minAdminKeyLength = 16
)

type secrets struct {
	admin            secret.Text
	master, previous *seal.Key
	// masterGenerated is true if this process generated the master key, which therefore cannot decrypt existing data.
	masterGenerated bool
}

func (p *process) loadSecrets(context.Context) error {
	master, err := p.secret(masterKeyVariable, masterKeyFile, func() secret.Text {
		p.secrets.masterGenerated = true
		return secret.Text(base64.StdEncoding.EncodeToString(seal.Random()))
	})
	if err != nil {
		return err
	}
	p.secrets.master, err = masterKey(masterKeyVariable, master)
	if err != nil {
		return err
	}
	p.secrets.previous, err = p.previousMasterKey()
	if err != nil || !p.Roles.Any(Ingest|Query) {
		return err
	}
	p.secrets.admin, err = p.secret(adminKeyVariable, config.AdminKeyFile, auth.NewSecret)
	if err != nil {
		return err
	}
	key := p.secrets.admin.Reveal()
	if len(key) < minAdminKeyLength || strings.ContainsFunc(key, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fmt.Errorf("%s must be at least %d printable ASCII characters, with no space",
			adminKeyVariable, minAdminKeyLength)
	}
	return nil
}

// previousMasterKey returns the master key that is being rotated out, or nil if there is none.
func (p *process) previousMasterKey() (*seal.Key, error) {
	text, err := config.Secret(previousKeyVariable)
	if errors.Is(err, fs.ErrNotExist) && p.isRetiredKeyFile(os.Getenv(previousKeyVariable+"_FILE")) {
		return nil, nil // The variable still names master.key, which was renamed when the rotation had finished.
	}
	if text == "" || err != nil {
		return nil, err
	}
	return masterKey(previousKeyVariable, text)
}

// isRetiredKeyFile reports whether path names the data folder's master.key, and that has been retired.
func (p *process) isRetiredKeyFile(path string) bool {
	path = strings.TrimSpace(path)
	folder, folderErr := os.Stat(filepath.Dir(path))
	dataDir, dataDirErr := os.Stat(p.DataDir)
	if folderErr != nil || dataDirErr != nil || !os.SameFile(folder, dataDir) || filepath.Base(path) != masterKeyFile {
		return false
	}
	retired, _ := fs.Glob(os.DirFS(p.DataDir), retiredKeyPrefix+"*") // It fails only for a malformed pattern.
	return len(retired) > 0
}

// retireMasterKeyFile renames master.key if the data is now encrypted with a key from the environment, so that nobody
// backs up the file in the belief that it opens the data. The new key is never written to the folder. The old one is
// not deleted, because earlier backups need it.
func (p *process) retireMasterKeyFile(context.Context) error {
	if p.Roles != Up || p.embedded == nil && p.secrets.previous == nil {
		return nil // The file may belong to the data in the folder, which this process has not opened.
	}
	text, err := config.SecretFile(p.path(masterKeyFile))
	if err != nil {
		return nil // It is missing, or is not a key.
	}
	stored, err := masterKey(masterKeyFile, text)
	if err != nil {
		return nil
	}
	const probe seal.Purpose = "compare master keys"
	if _, err := stored.Open(probe, p.secrets.master.Seal(probe, nil)); err == nil {
		return nil // It is the key in use.
	}
	retired := p.path(retiredKeyPrefix + time.Now().UTC().Format("20060102T150405.000Z"))
	if err := os.Rename(p.path(masterKeyFile), retired); err != nil {
		p.logger.Warn("master.key no longer opens the data, and cannot be renamed: remove it", "error", err)
		return nil
	}
	p.logger.Warn("master.key no longer opens the data, and has been renamed: keep a copy of "+masterKeyVariable+
		", and move the old key to wherever the keys of earlier backups are kept", "file", retired)
	return syncPath(p.DataDir)
}

// secret returns the secret from the environment. If it is not set there, a process with a data directory reads it from
// file, and generates that file on first use.
func (p *process) secret(variable, file string, generate func() secret.Text) (secret.Text, error) {
	text, err := config.Secret(variable)
	if text != "" || err != nil {
		return text, err
	}
	if !p.Roles.Any(Broker) {
		return "", fmt.Errorf("set %s or %s_FILE, to the same value in every service: "+
			"`openssl rand -base64 32` makes one", variable, variable)
	}
	text, err = config.SecretFile(p.path(file))
	if !errors.Is(err, fs.ErrNotExist) {
		return text, err
	}
	text = generate()
	return text, p.writeFile(file, text.Reveal())
}

// dropUnusedMasterKey removes a newly generated master key that turned out not to match the stored data, so that nobody
// mistakes it for the real key.
func (p *process) dropUnusedMasterKey() error {
	if !p.secrets.masterGenerated {
		return nil
	}
	return os.Remove(p.path(masterKeyFile))
}

func masterKey(variable string, text secret.Text) (*seal.Key, error) {
	// Accept both the standard and the URL-safe alphabet, with or without padding.
	encoded := strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(text.Reveal(), "="))
	raw, err := base64.RawStdEncoding.DecodeString(encoded)
	if err != nil || len(raw) != seal.KeySize {
		return nil, fmt.Errorf("%s must be the base64 of 32 bytes: `openssl rand -base64 32` makes one", variable)
	}
	return seal.NewKey(raw)
}
