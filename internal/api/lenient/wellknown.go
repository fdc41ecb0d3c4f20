package lenient

import (
	"strconv"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/fieldmaskpb"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// wellKnown decodes the well-known protobuf types that have a special JSON form. It reports whether into is one.
func (d *decoder) wellKnown(node *yaml.Node, into proto.Message, path string) (bool, error) {
	switch into := into.(type) {
	case *durationpb.Duration:
		duration, err := Duration(node.Value)
		if err != nil {
			return true, invalidAt(node, path, "%v", err)
		}
		proto.Merge(into, durationpb.New(duration))
	case *timestamppb.Timestamp:
		t, err := Time(node.Value)
		if err != nil {
			return true, invalidAt(node, path, "%v", err)
		}
		proto.Merge(into, timestamppb.New(t))
	case *fieldmaskpb.FieldMask:
		if node.Kind != yaml.ScalarNode {
			return true, invalidAt(node, path, "must be field names with commas between")
		}
		into.Paths = strings.FieldsFunc(snakeCase(node.Value), func(r rune) bool { return r == ',' || r == ' ' })
	case *structpb.Struct:
		return true, d.structObject(node, into, path, 0)
	case *structpb.Value:
		value, err := d.structValue(node, path, 0)
		into.Kind = value.GetKind()
		return true, err
	default:
		return false, nil
	}
	return true, nil
}

func snakeCase(s string) string {
	var out strings.Builder
	for _, r := range s {
		if unicode.IsUpper(r) {
			out.WriteByte('_')
		}
		out.WriteRune(unicode.ToLower(r))
	}
	return out.String()
}

func (d *decoder) structObject(node *yaml.Node, into *structpb.Struct, path string, depth int) error {
	entries, err := d.entries(node, path, depth)
	if err != nil {
		return err
	}
	into.Fields = make(map[string]*structpb.Value, len(entries))
	for _, e := range entries {
		into.Fields[e.key.Value], err = d.structValue(e.value, join(path, e.key.Value), depth+1)
		if err != nil {
			return err
		}
	}
	return nil
}

// structValue decodes an arbitrary JSON value, such as a schema.
func (d *decoder) structValue(node *yaml.Node, path string, depth int) (*structpb.Value, error) {
	if err := d.nodes.add(depth); err != nil {
		return nil, err
	}
	switch tag := node.ShortTag(); {
	case node.Kind == yaml.MappingNode:
		object := new(structpb.Struct)
		return structpb.NewStructValue(object), d.structObject(node, object, path, depth)
	case node.Kind == yaml.SequenceNode:
		list := new(structpb.ListValue)
		for i, item := range node.Content {
			value, err := d.structValue(resolve(item), path+"["+strconv.Itoa(i)+"]", depth+1)
			if err != nil {
				return nil, err
			}
			list.Values = append(list.Values, value)
		}
		return structpb.NewListValue(list), nil
	case tag == tagNull:
		return structpb.NewNullValue(), nil
	case tag == tagBool:
		return structpb.NewBoolValue(strings.EqualFold(node.Value, "true")), nil
	case tag == tagInt, tag == tagFloat:
		number, err := parseFloat(node.Value)
		if err != nil {
			return nil, invalidAt(node, path, "must be a number that JSON can hold")
		}
		return structpb.NewNumberValue(number), nil
	default:
		return structpb.NewStringValue(node.Value), nil
	}
}
