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

// Documents reads the YAML documents of a file that are not empty. A value written `!env NAME` is replaced by that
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
		if err := expand(&document); err != nil {
			return nil, err
		}
		if root := document.Content[0]; !isNull(root) {
			documents = append(documents, root)
		}
	}
}

func expand(node *yaml.Node) error {
	if node.Tag == "!env" {
		value := os.Getenv(node.Value)
		if value == "" {
			return fault(node, "the variable %s is not set", node.Value)
		}
		node.Tag, node.Value = "!!str", value
	}
	for _, child := range node.Content {
		if err := expand(child); err != nil {
			return err
		}
	}
	return nil
}

// takeList removes a key from a mapping, and returns the items of its list. They are nil unless there is a list.
func takeList(mapping *yaml.Node, names ...string) (items []*yaml.Node, err error) {
	var rest []*yaml.Node
	for i := 0; i+1 < len(mapping.Content); i += 2 {
		key, value := mapping.Content[i], follow(mapping.Content[i+1])
		switch {
		case !slices.Contains(names, key.Value):
			rest = append(rest, key, mapping.Content[i+1])
		case items != nil:
			return nil, fault(key, "%s: is given twice", key.Value)
		case isNull(value): // The file may have been cut short, which must not prune everything.
		case value.Kind != yaml.SequenceNode:
			return nil, fault(key, "%s: must be a list, with a dash in front of each item", key.Value)
		default:
			items = append([]*yaml.Node{}, value.Content...)
		}
	}
	mapping.Content = rest
	return items, nil
}

func follow(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func isNull(node *yaml.Node) bool { return node.ShortTag() == "!!null" }

func fault(node *yaml.Node, format string, args ...any) error {
	return fmt.Errorf("%s (line %d)", fmt.Sprintf(format, args...), node.Line)
}
