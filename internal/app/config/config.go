// Package config fills a command's flags from RINGBACK_* environment variables and from a YAML file, and reads secrets
// from variables or files. A flag takes precedence over a variable, and a variable over the file. Package cli calls
// FromEnv and then FromFile after it has parsed the command line.
//
// The merge does not use koanf or viper. Both decode the file into a map before merging, which discards what this
// package needs from the YAML nodes: the line number that every error reports, the original text of a value (`010` must
// mean ten, not octal eight), and keys that are given twice in different forms (`data-dir` and `DATA_DIR`). The
// precedence rule, which is the part they would replace, is a single check of pflag.Flag.Changed.
package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/ringback-dev/ringback/internal/api/lenient"
	"github.com/ringback-dev/ringback/internal/seal/secret"
)

// These files in the data directory tell the CLI how to reach a running `ringback up`.
const (
	AdminKeyFile  = "admin.key"
	GRPCAddrFile  = "grpc.addr"
	PublicURLFile = "public.url"
)

// DefaultDataDir returns the default data directory. It does not depend on the working directory, unless the user has
// no home directory, so the CLI finds it from anywhere.
func DefaultDataDir() string {
	if base := os.Getenv("XDG_DATA_HOME"); base != "" {
		return filepath.Join(base, "ringback")
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local", "share", "ringback")
	}
	return "ringback-data"
}

// Variable returns the name of the environment variable for a flag.
func Variable(flag string) string {
	return "RINGBACK_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// FromEnv sets each flag that is not yet set from its environment variable. Empty variables are ignored.
func FromEnv(flags *pflag.FlagSet) error {
	var errs []error
	flags.VisitAll(func(flag *pflag.Flag) {
		value := strings.TrimSpace(os.Getenv(Variable(flag.Name)))
		if flag.Changed || value == "" || flag.Name == "help" {
			return
		}
		if err := assign(flag, value); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", Variable(flag.Name), err))
		}
	})
	return errors.Join(errs...)
}

// assign sets a flag and marks it as changed. It parses booleans and integers itself, because pflag rejects `yes` and
// reads 010 as octal.
func assign(flag *pflag.Flag, value string) error {
	switch flag.Value.Type() {
	case "bool":
		on, err := lenient.Bool(value)
		if err != nil {
			return err
		}
		value = strconv.FormatBool(on)
	case "int":
		n, err := lenient.Int(value, strconv.IntSize)
		if err != nil {
			return err
		}
		value = strconv.FormatInt(n, 10)
	}
	flag.Changed = true
	return flag.Value.Set(value)
}

// Secret returns the value of an environment variable, or the content of the file that the variable with the suffix
// _FILE names. It returns an empty secret if neither is set.
func Secret(variable string) (secret.Text, error) {
	value, path := strings.TrimSpace(os.Getenv(variable)), strings.TrimSpace(os.Getenv(variable+"_FILE"))
	switch {
	case value != "" && path != "":
		return "", fmt.Errorf("both %s and %s_FILE are set: keep one", variable, variable)
	case path == "":
		return secret.Text(value), nil
	}
	text, err := SecretFile(path)
	if err != nil {
		return "", fmt.Errorf("%s_FILE: %w", variable, err)
	}
	return text, nil
}

// SecretFile returns the single line in a file. It accepts UTF-8 and UTF-16, with any line ending.
func SecretFile(path string) (secret.Text, error) {
	text, err := readText(path)
	line := strings.TrimSpace(string(text))
	if err == nil && (line == "" || strings.ContainsAny(line, "\r\n")) {
		err = fmt.Errorf("%s must hold one line, the secret", path)
	}
	return secret.Text(line), err
}

func readText(path string) ([]byte, error) {
	data, err := lenient.File(path)
	if err != nil {
		return nil, err
	}
	if err := lenient.CheckUTF8(data); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return data, nil
}
