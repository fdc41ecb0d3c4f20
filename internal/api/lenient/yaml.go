package lenient

import (
	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

// YAML decodes a YAML node into a message by the same rules as JSON, except that a string needs no quotes and a list
// with one item needs no brackets. Errors also give the line number.
func YAML(node *yaml.Node, into proto.Message) error {
	node = resolve(node)
	if node.IsZero() || isNull(node) {
		return nil
	}
	return new(decoder).message(node, into.ProtoReflect(), "")
}

// Mentions reports whether a mapping that YAML has accepted gives the field at path any value, including null.
func Mentions(node *yaml.Node, path []protoreflect.FieldDescriptor) bool {
	entries, _ := new(decoder).entries(resolve(node), "", 0) // A node that is not a mapping mentions nothing.
	for _, e := range entries {
		if fieldNamed(path[0].ContainingMessage(), e.key.Value) == path[0] {
			return len(path) == 1 || Mentions(e.value, path[1:])
		}
	}
	return false
}

const (
	tagString = "!!str"
	tagInt    = "!!int"
	tagFloat  = "!!float"
	tagBool   = "!!bool"
	tagNull   = "!!null"
	tagMerge  = "!!merge"
	// tagRawJSON marks the text of a JSON object or list that was given for a bytes field.
	tagRawJSON = "!json"
)

func scalar(tag, value string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: tag, Value: value}
}

func isNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.ShortTag() == tagNull }

// resolve returns the content of a document node, the target of an alias node, or else the node itself.
func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.DocumentNode && len(node.Content) == 1 {
		node = node.Content[0]
	}
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

// A nodeCounter counts the keys and values in a document. It bounds the memory that very many small values, or nested
// aliases, can use.
type nodeCounter int

// add counts one node at the given depth, and returns an error if the document is too deep or too large.
func (b *nodeCounter) add(depth int) error {
	*b++
	switch {
	case depth > 64:
		return apierr.Invalid("",
			"nested more than 64 levels deep: flatten it, and check that no alias refers to itself")
	case *b > 250_000:
		return apierr.TooLarge("", "250,000 keys and values: split the document")
	}
	return nil
}

// An entry is one key of a mapping, with its value.
type entry struct{ key, value *yaml.Node }

// entries returns the entries of a mapping, including those merged in with "<<".
func (d *decoder) entries(node *yaml.Node, path string, depth int) ([]entry, error) {
	if node.Kind != yaml.MappingNode {
		return nil, invalidAt(node, path, "must be an object, with names and values")
	}
	var (
		list   []entry
		merged []*yaml.Node
		seen   = make(map[string]bool)
	)
	for i := 0; i+1 < len(node.Content); i += 2 {
		if err := d.nodes.add(depth); err != nil {
			return nil, err
		}
		switch key, value := resolve(node.Content[i]), resolve(node.Content[i+1]); {
		case key.Tag == tagMerge && value.Kind == yaml.SequenceNode:
			merged = append(merged, value.Content...)
		case key.Tag == tagMerge:
			merged = append(merged, value)
		case key.Kind != yaml.ScalarNode:
			return nil, invalidAt(key, path, "has a name that is not text")
		case seen[key.Value]:
			return nil, invalidAt(key, join(path, key.Value), "is given twice")
		default:
			seen[key.Value] = true
			list = append(list, entry{key, value})
		}
	}
	for _, other := range merged {
		more, err := d.entries(resolve(other), path, depth+1)
		if err != nil {
			return nil, err
		}
		for _, e := range more {
			if !seen[e.key.Value] {
				seen[e.key.Value] = true
				list = append(list, e)
			}
		}
	}
	return list, nil
}
