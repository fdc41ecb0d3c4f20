// Package config fills a command's flags from its RINGBACK_* variables and from a YAML file.
// Flags beat variables, which beat the file.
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

// The files in the data folder by which the command line finds a running `ringback up`.
const (
	AdminKeyFile  = "admin.key"
	GRPCAddrFile  = "grpc.addr"
	PublicURLFile = "public.url"
)

// DefaultDataDir is the same from every working folder, so the command line finds it wherever it is run.
func DefaultDataDir() string {
	if base := os.Getenv("XDG_DATA_HOME"); base != "" {
		return filepath.Join(base, "ringback")
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local", "share", "ringback")
	}
	return "ringback-data"
}

// Variable is the name of a flag's variable.
func Variable(flag string) string {
	return "RINGBACK_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// FromEnv sets each flag that has not been set, and whose variable is not empty.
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

// assign reads booleans and whole numbers itself: pflag would refuse `yes`, and take 010 for eight.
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

// Secret is a variable's value, or what is in the file that its _FILE form names. It is empty if neither is set.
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

// SecretFile is a file's one line, however it was saved.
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
