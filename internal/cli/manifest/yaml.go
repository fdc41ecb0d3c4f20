package manifest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/ringback-dev/ringback/internal/api/lenient"
)

// Documents returns the non-empty YAML documents in text. A value written as `!env NAME` is replaced by that
// environment variable, so that secrets can stay out of the file.
func Documents(text []byte) ([]*yaml.Node, error) {
	if err := lenient.CheckUTF8(text); err != nil {
		return nil, err
	}
	var documents []*yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return documents, nil
		case err != nil:
			return nil, lenient.ExplainYAML(text, err)
		}
		if err := expandEnv(&document); err != nil {
			return nil, err
		}
		if root := document.Content[0]; !isNull(root) {
			documents = append(documents, root)
		}
	}
}

func expandEnv(node *yaml.Node) error {
	if node.Tag == "!env" {
		value := os.Getenv(node.Value)
		if value == "" {
			return fmt.Errorf("%w: export it, and give its name alone, as in `!env TOKEN`",
				errorAt(node, "the variable %s is not set", node.Value))
		}
		node.Tag, node.Value = "!!str", value
	}
	for _, child := range node.Content {
		if err := expandEnv(child); err != nil {
			return err
		}
	}
	return nil
}

// takeList removes a key from a mapping and returns the items of its list. names holds the accepted forms of the key.
// The result is nil if the key is absent or null.
func takeList(mapping *yaml.Node, names ...string) (items []*yaml.Node, err error) {
	var rest []*yaml.Node
	for i := 0; i+1 < len(mapping.Content); i += 2 {
		key, value := mapping.Content[i], resolveAlias(mapping.Content[i+1])
		switch {
		case !slices.Contains(names, key.Value):
			rest = append(rest, key, mapping.Content[i+1])
		case items != nil:
			return nil, errorAt(key, "%s: is given twice", key.Value)
		case isNull(value): // Not an empty list: a truncated file must not prune everything.
		case value.Kind != yaml.SequenceNode:
			return nil, errorAt(key, "%s: must be a list, with a dash in front of each item", key.Value)
		default:
			items = append([]*yaml.Node{}, value.Content...)
		}
	}
	mapping.Content = rest
	return items, nil
}

func resolveAlias(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func isNull(node *yaml.Node) bool { return node.ShortTag() == "!!null" }

func errorAt(node *yaml.Node, format string, args ...any) error {
	return fmt.Errorf("%s (line %d)", fmt.Sprintf(format, args...), node.Line)
}
