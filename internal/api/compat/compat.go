// Package compat protects the fields of tenants, endpoints and event types that were added after the first release from
// clients that do not know them. Such a client replaces a whole resource with the update mask `*`, or with an `apply`
// file, and must not clear an added field by leaving it out.
//
// A field counts as added if its number is above the last one of the first release, so a new field needs no change
// here.
package compat

import (
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// lastOriginalField returns the highest field number that a message had in the first release. It returns 0 for a
// message that is only ever replaced as a whole.
func lastOriginalField(message protoreflect.MessageDescriptor) protoreflect.FieldNumber {
	switch message.FullName() {
	case "ringback.v1.Tenant", "ringback.v1.EventType":
		return 4
	case "ringback.v1.Endpoint":
		return 22
	case "ringback.v1.Policy":
		return 10
	default:
		return 0
	}
}

// A Path leads from a message to one of its fields, or to a field of a nested message.
type Path []protoreflect.FieldDescriptor

// String formats the path for an update mask, as in "policy.batch".
func (p Path) String() string {
	if len(p) == 1 {
		return string(p[0].Name())
	}
	return string(p[0].Name()) + "." + p[1:].String()
}

// AddedFields returns the paths of the fields that were added to a message after the first release.
func AddedFields(message protoreflect.MessageDescriptor) []Path {
	last := lastOriginalField(message)
	if last == 0 {
		return nil
	}
	var paths []Path
	for i := range message.Fields().Len() {
		switch field := message.Fields().Get(i); {
		case field.Number() > last:
			paths = append(paths, Path{field})
		case field.Message() != nil && field.Cardinality() != protoreflect.Repeated:
			for _, inner := range AddedFields(field.Message()) {
				paths = append(paths, append(Path{field}, inner...))
			}
		}
	}
	return paths
}

// KeepAdded copies from stored each added field that updated leaves out, except for those whose paths are in named.
func KeepAdded(updated, stored proto.Message, named []string) {
	into, from := updated.ProtoReflect(), proto.Clone(stored).ProtoReflect()
	for _, path := range AddedFields(into.Descriptor()) {
		if !slices.Contains(named, path.String()) {
			keep(into, from, path)
		}
	}
}

func keep(into, from protoreflect.Message, path Path) {
	if !isSet(from, path) || isSet(into, path) {
		return
	}
	for _, field := range path[:len(path)-1] {
		into, from = into.Mutable(field).Message(), from.Get(field).Message()
	}
	field := path[len(path)-1]
	into.Set(field, from.Get(field))
}

func isSet(message protoreflect.Message, path Path) bool {
	return message.Has(path[0]) && (len(path) == 1 || isSet(message.Get(path[0]).Message(), path[1:]))
}
