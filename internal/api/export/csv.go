// Package export writes lists of API messages as CSV. The CLI and the console both use it, so that their files are the
// same.
package export

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"io"
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/dynamicpb"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/describe"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// CSV writes a header row, and then one row for each item. It stops at the first error. If there is one before the
// first item, it writes nothing.
func CSV[M proto.Message](w io.Writer, items iter.Seq2[M, error]) error {
	paths, out := columns(*new(M)), csv.NewWriter(w)
	if err := out.Write(paths); err != nil {
		return err
	}
	for item, err := range items {
		if err != nil {
			return err
		}
		row := make([]string, len(paths))
		for i, path := range paths {
			row[i] = cell(item.ProtoReflect(), path)
		}
		if err := out.Write(row); err != nil {
			return err
		}
	}
	out.Flush()
	return out.Error()
}

// columns returns the paths of the fields to export. Messages that have secrets, payloads or nested messages list
// theirs. Any other message exports all of its fields. Add new columns at the end, because scripts may count them.
func columns(message proto.Message) []string {
	switch message.(type) {
	case *pb.Delivery:
		return strings.Fields(`id tenant_id endpoint_id event_id type reference state state_reason created_at attempt_count
			next_attempt_at last_attempt.started_at last_attempt.status_code last_attempt.error.message test replay_of`)
	case *pb.Attempt:
		return strings.Fields(`delivery_id number started_at duration succeeded status_code error.kind error.message
			trigger url`)
	case *pb.Event:
		return strings.Fields(`id tenant_id type reference subjects source_id created_at occurred_at content_type size
			delivery_ids filter_errors erased_at test`)
	case *pb.Endpoint:
		return strings.Fields(`tenant_id id url description state profile event_types subjects filter failing_since
			created_at`)
	case *pb.Key:
		return strings.Fields("id tenant_id scopes description created_at")
	}
	var names []string
	for i, fields := 0, message.ProtoReflect().Descriptor().Fields(); i < fields.Len(); i++ {
		names = append(names, string(fields.Get(i).Name()))
	}
	return names
}

// cell formats the field at a path such as "error.kind". It is empty if a message on the path is not set.
func cell(message protoreflect.Message, path string) string {
	name, rest, nested := strings.Cut(path, ".")
	field := message.Descriptor().Fields().ByName(protoreflect.Name(name))
	value := message.Get(field)
	var parts []string
	switch {
	case field.Message() != nil && !message.Has(field):
		return ""
	case nested:
		return cell(value.Message(), rest)
	case field.IsList():
		for i := range value.List().Len() {
			parts = append(parts, format(field, value.List().Get(i)))
		}
	case field.IsMap():
		value.Map().Range(func(key protoreflect.MapKey, item protoreflect.Value) bool {
			parts = append(parts, key.String()+"="+format(field.MapValue(), item))
			return true
		})
		slices.Sort(parts)
	default:
		parts = []string{format(field, value)}
	}
	return asText(strings.Join(parts, ", "))
}

func format(field protoreflect.FieldDescriptor, value protoreflect.Value) string {
	if enum := field.Enum(); enum != nil {
		return describe.Enum(dynamicpb.NewEnumType(enum).New(value.Enum()))
	}
	if field.Message() == nil {
		return value.String()
	}
	switch message := value.Message().Interface().(type) {
	case *timestamppb.Timestamp:
		return message.AsTime().Format(time.RFC3339Nano)
	case *durationpb.Duration:
		return strconv.FormatFloat(message.AsDuration().Seconds(), 'f', -1, 64)
	case *pb.FilterError:
		return message.GetEndpointId() + ": " + message.GetMessage()
	default:
		var compact bytes.Buffer
		_ = json.Compact(&compact, []byte(protojson.Format(message))) // Format returns valid JSON, with random spaces.
		return compact.String()
	}
}

// asText puts an apostrophe before text that a spreadsheet would run as a formula.
func asText(text string) string {
	// Spreadsheets skip leading spaces and control characters, and some accept the full-width forms of the signs.
	trimmed := strings.TrimLeftFunc(text, func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsGraphic(r) })
	if strings.IndexAny(trimmed, "=+-@＝＋－＠") == 0 || strings.IndexAny(text, "\t\r") == 0 {
		return "'" + text
	}
	return text
}
