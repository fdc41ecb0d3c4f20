package lenient

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

// A decoder fills a message from a tree of nodes. A path, such as "events[2].type", names a field in errors.
type decoder struct {
	typed bool // Set for JSON, where a string must be quoted and a list must have brackets.
	nodes nodeCounter
}

func (d *decoder) message(node *yaml.Node, into protoreflect.Message, path string) error {
	if known, err := d.wellKnown(node, into.Interface(), path); known {
		return err
	}
	entries, err := d.entries(node, path, strings.Count(path, "."))
	if node.Kind != yaml.MappingNode {
		return withAdvice(err, knownFields(into.Descriptor()))
	}
	if err != nil {
		return err
	}
	seen := make(map[protoreflect.FieldNumber]bool)
	for _, e := range entries {
		at := join(path, e.key.Value)
		field := fieldNamed(into.Descriptor(), e.key.Value)
		switch {
		case field == nil:
			return withAdvice(invalidAt(e.key, at, "unknown field"), knownFields(into.Descriptor()))
		case seen[field.Number()]:
			return invalidAt(e.key, at, "is given twice")
		case isNull(e.value) && !holdsNull(field):
			continue
		}
		seen[field.Number()] = true
		if oneof := field.ContainingOneof(); oneof != nil && into.WhichOneof(oneof) != nil && !into.Has(field) {
			return invalidAt(e.key, at, "cannot be given together with %s", into.WhichOneof(oneof).Name())
		}
		if field.Name() == "until" {
			e.value = rangeEnd(entries, e.value)
		}
		if err := d.field(e.value, into, field, at); err != nil {
			return err
		}
	}
	return nil
}

// rangeEnd applies Until to the value of the field "until", if entries also has the field "from".
func rangeEnd(entries []entry, until *yaml.Node) *yaml.Node {
	end := *until
	for _, e := range entries {
		if e.key.Value == "from" {
			end.Value = Until(e.value.Value, until.Value)
		}
	}
	return &end
}

// knownFields returns advice that lists the fields of a message.
func knownFields(message protoreflect.MessageDescriptor) string {
	names := make([]string, message.Fields().Len())
	for i := range names {
		names[i] = string(message.Fields().Get(i).Name())
	}
	if len(names) == 0 {
		return "this call takes none"
	}
	return "the known ones are " + strings.Join(names, ", ")
}

// withAdvice appends advice to the message of an API error.
func withAdvice(err error, advice string) error {
	if apiErr, ok := errors.AsType[*apierr.Error](err); ok {
		apiErr.Message += "; " + advice
	}
	return err
}

// holdsNull reports whether null is a value of the field, instead of meaning that the field is unset.
func holdsNull(field protoreflect.FieldDescriptor) bool {
	return field.Message() != nil && field.Message().FullName() == "google.protobuf.Value"
}

func fieldNamed(message protoreflect.MessageDescriptor, name string) protoreflect.FieldDescriptor {
	if field := message.Fields().ByName(protoreflect.Name(name)); field != nil {
		return field
	}
	return message.Fields().ByJSONName(name)
}

func (d *decoder) field(
	node *yaml.Node, into protoreflect.Message, field protoreflect.FieldDescriptor, path string,
) error {
	switch {
	case field.IsList():
		return d.list(node, into.Mutable(field).List(), field, path)
	case field.IsMap():
		return d.stringMap(node, into.Mutable(field).Map(), field.MapValue(), path)
	}
	value, err := d.value(node, field, into.NewField(field), path)
	if err == nil {
		into.Set(field, value)
	}
	return err
}

func (d *decoder) list(node *yaml.Node, into protoreflect.List, field protoreflect.FieldDescriptor, path string) error {
	items := node.Content
	if node.Kind != yaml.SequenceNode {
		if d.typed {
			return invalidAt(node, path, "must be a list, in square brackets")
		}
		items = []*yaml.Node{node}
	}
	for i, item := range items {
		if err := d.nodes.add(0); err != nil {
			return err
		}
		value, err := d.value(resolve(item), field, into.NewElement(), path+"["+strconv.Itoa(i)+"]")
		if err != nil {
			return err
		}
		into.Append(value)
	}
	return nil
}

// stringMap decodes a map with string keys, the only kind of map in the API.
func (d *decoder) stringMap(
	node *yaml.Node, into protoreflect.Map, field protoreflect.FieldDescriptor, path string,
) error {
	entries, err := d.entries(node, path, 0)
	if err != nil {
		return err
	}
	for _, e := range entries {
		value, err := d.value(e.value, field, into.NewValue(), join(path, e.key.Value))
		if err != nil {
			return err
		}
		into.Set(protoreflect.ValueOfString(e.key.Value).MapKey(), value)
	}
	return nil
}

// value decodes one value of a field. If the field is a message, it is decoded into empty.
func (d *decoder) value(
	node *yaml.Node, field protoreflect.FieldDescriptor, empty protoreflect.Value, path string,
) (protoreflect.Value, error) {
	if field.Message() != nil {
		return empty, d.message(node, empty.Message(), path)
	}
	value, err := d.scalar(node, field)
	if err != nil {
		return value, invalidAt(node, path, "%v", err)
	}
	return value, nil
}

// join appends a name to a field path. The name is quoted if it is empty, long or not printable ASCII.
func join(path, name string) string {
	if name == "" || len(name) > 100 || strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' }) {
		name = fmt.Sprintf("%.100q", name)
	}
	if path == "" {
		return name
	}
	return path + "." + name
}

// invalidAt returns an API error for the field at path, with the node's line number if it has one.
func invalidAt(node *yaml.Node, path, format string, args ...any) error {
	message := fmt.Sprintf(format, args...)
	if path == "" {
		message = "the document " + message
	}
	if node.Line > 0 {
		message += fmt.Sprintf(" (line %d)", node.Line)
	}
	return apierr.Invalid(path, "%s", message)
}
