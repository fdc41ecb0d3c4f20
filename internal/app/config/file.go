package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/ringback-dev/ringback/internal/api/lenient"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Defaults holds the policy overrides for each profile, from the `profiles` section of the file.
type Defaults map[pb.Profile]*pb.Policy

// FromFile sets each flag that is not yet set from the YAML file at path, and returns the file's policy overrides.
// flags holds the flags of the running command, and all those of every command. All commands can share one file, so a
// key that belongs to another command is ignored.
func FromFile(path string, flags, all *pflag.FlagSet) (Defaults, error) {
	text, err := readText(path)
	if err != nil {
		return nil, err
	}
	defaults, err := apply(text, flags, all)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return defaults, nil
}

func apply(text []byte, flags, all *pflag.FlagSet) (Defaults, error) {
	var document, second yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	err := decoder.Decode(&document)
	if errors.Is(err, io.EOF) {
		return nil, nil
	}
	if err != nil {
		return nil, lenient.ExplainYAML(text, err)
	}
	err = decoder.Decode(&second)
	if err == nil && !isNull(second.Content[0]) {
		return nil, fmt.Errorf("line %d: a second document; the settings must be in one", second.Line)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, lenient.ExplainYAML(text, err)
	}
	defaults := Defaults{}
	return defaults, eachKey(document.Content[0], func(key string, line int, value *yaml.Node) error {
		name := strings.ReplaceAll(strings.ToLower(key), "_", "-")
		if name == "profiles" {
			return defaults.read(value)
		}
		if all.Lookup(name) == nil || name == "config" {
			return fmt.Errorf("line %d: unknown key %q; the keys are the flags' names, and profiles", line, key)
		}
		if flag := flags.Lookup(name); flag != nil && !flag.Changed {
			if err := set(flag, value); err != nil {
				return fmt.Errorf("line %d: %s: %w", line, key, err)
			}
		}
		return nil
	})
}

func isNull(node *yaml.Node) bool { return node.Tag == "!!null" }

// eachKey calls visit for each key of a YAML mapping. It rejects duplicate keys and resolves aliases.
func eachKey(node *yaml.Node, visit func(key string, line int, value *yaml.Node) error) error {
	if isNull(node) {
		return nil
	}
	if node.Kind != yaml.MappingNode {
		return fmt.Errorf("line %d: expected keys with values, as in `retention: 14d`", node.Line)
	}
	seen := map[string]bool{}
	for i := 0; i < len(node.Content); i += 2 {
		key, value := node.Content[i], node.Content[i+1]
		normalized := strings.ReplaceAll(strings.ToLower(key.Value), "_", "-")
		if seen[normalized] {
			return fmt.Errorf("line %d: %q is given twice", key.Line, key.Value)
		}
		seen[normalized] = true
		if value.Alias != nil {
			value = value.Alias
		}
		if err := visit(key.Value, key.Line, value); err != nil {
			return err
		}
	}
	return nil
}

func set(flag *pflag.Flag, node *yaml.Node) error {
	if isNull(node) {
		return nil
	}
	items := []*yaml.Node{node}
	if node.Kind == yaml.SequenceNode {
		items = node.Content
	}
	var values []string
	for _, item := range items {
		if item.Kind != yaml.ScalarNode {
			return errors.New("must be a value, or a list of values")
		}
		values = append(values, strings.TrimSpace(item.Value))
	}
	return assign(flag, strings.Join(values, ","))
}

func (d Defaults) read(node *yaml.Node) error {
	return eachKey(node, func(name string, line int, value *yaml.Node) error {
		kind, err := lenient.Enum(pb.Profile(0).Descriptor(), name)
		if err != nil || kind == 0 {
			return fmt.Errorf("line %d: unknown profile %q", line, name)
		}
		if d[pb.Profile(kind)] != nil {
			return fmt.Errorf("line %d: %q is given twice", line, name)
		}
		d[pb.Profile(kind)] = new(pb.Policy)
		if isNull(value) {
			return nil
		}
		return lenient.YAML(value, d[pb.Profile(kind)])
	})
}
