package app

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/app/config"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/seal/secret"
)

const (
	adminKeyVariable    = "RINGBACK_ADMIN_KEY"
	masterKeyVariable   = "RINGBACK_MASTER_KEY"
	previousKeyVariable = "RINGBACK_PREVIOUS_MASTER_KEY"

	leastAdminKey = 16
)

type secrets struct {
	admin            secret.Text
	master, previous *seal.Key
	// madeMaster says that the master key is new, so that it opens nothing that is stored already.
	madeMaster bool
}

func (p *process) loadSecrets(context.Context) error {
	master, err := p.secret(masterKeyVariable, masterKeyFile, func() secret.Text {
		p.secrets.madeMaster = true
		return secret.Text(base64.StdEncoding.EncodeToString(seal.Random()))
	})
	if err != nil {
		return err
	}
	if p.secrets.master, err = masterKey(masterKeyVariable, master); err != nil {
		return err
	}
	previous, err := config.Secret(previousKeyVariable)
	if previous != "" && err == nil {
		p.secrets.previous, err = masterKey(previousKeyVariable, previous)
	}
	if err != nil || !p.Roles.Any(Ingest|Query) {
		return err
	}
	if p.secrets.admin, err = p.secret(adminKeyVariable, config.AdminKeyFile, auth.NewSecret); err != nil {
		return err
	}
	if key := p.secrets.admin.Reveal(); len(key) < leastAdminKey || strings.ContainsFunc(key, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fmt.Errorf("%s must be at least %d printable ASCII characters, with no space", adminKeyVariable, leastAdminKey)
	}
	return nil
}

// secret is the one that was given. Failing that, a process with a data folder makes one and keeps it there.
func (p *process) secret(variable, file string, generate func() secret.Text) (secret.Text, error) {
	text, err := config.Secret(variable)
	if text != "" || err != nil {
		return text, err
	}
	if !p.Roles.Any(Broker) {
		return "", fmt.Errorf("set %s or %s_FILE, to the same value in every service: `openssl rand -base64 32` makes one", variable, variable)
	}
	if text, err = config.SecretFile(p.path(file)); !errors.Is(err, fs.ErrNotExist) {
		return text, err
	}
	text = generate()
	return text, p.keep(file, text.Reveal())
}

// dropUnusedMasterKey keeps a key that has turned out to open nothing from being taken for the real one.
func (p *process) dropUnusedMasterKey() error {
	if !p.secrets.madeMaster {
		return nil
	}
	return os.Remove(p.path(masterKeyFile))
}

func masterKey(variable string, text secret.Text) (*seal.Key, error) {
	raw, err := base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(text.Reveal(), "=")))
	if err != nil || len(raw) != seal.KeySize {
		return nil, fmt.Errorf("%s must be the base64 of 32 bytes: `openssl rand -base64 32` makes one", variable)
	}
	return seal.NewKey(raw)
}
