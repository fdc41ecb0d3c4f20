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
	previous, err := config.Secret(previousKeyVariable)
	if previous != "" && err == nil {
		p.secrets.previous, err = masterKey(previousKeyVariable, previous)
	}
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
