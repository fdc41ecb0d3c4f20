package lenient

import (
	"maps"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

// Query decodes URL query parameters into the fields of a message. A list is given by repeating its parameter, and a
// list of enums may also be comma-separated. Empty values are ignored, and unknown parameters are rejected.
func Query(values url.Values, into proto.Message) error {
	var d decoder
	message := into.ProtoReflect()
	for _, name := range slices.Sorted(maps.Keys(values)) {
		field := fieldNamed(message.Descriptor(), name)
		if field == nil {
			return apierr.Invalid(join("", name), "unknown query parameter: %s", knownFields(message.Descriptor()))
		}
		node := &yaml.Node{Kind: yaml.SequenceNode}
		for _, value := range values[name] {
			if !utf8.ValidString(value) {
				return apierr.Invalid(name, "is not UTF-8: percent-encode its UTF-8 bytes")
			}
			if field.Kind() == protoreflect.EnumKind {
				for item := range strings.FieldsFuncSeq(value, func(r rune) bool { return r == ',' }) {
					node.Content = append(node.Content, scalar(tagString, item))
				}
			} else if value != "" {
				node.Content = append(node.Content, scalar(tagString, value))
			}
		}
		switch {
		case len(node.Content) == 0:
			continue
		case field.IsList():
		case len(node.Content) > 1 || message.Has(field):
			return apierr.Invalid(name, "is given twice: give one value, in one place")
		default:
			node = node.Content[0]
		}
		if name == "until" {
			node.Value = Until(values.Get("from"), node.Value)
		}
		if err := d.field(node, message, field, name); err != nil {
			return err
		}
	}
	return nil
}
