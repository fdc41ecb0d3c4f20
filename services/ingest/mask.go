package ingest

import (
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/compat"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// applyMask copies the fields that mask names from one message into the other. An empty mask means the fields that are
// set in from. `*` means all fields, except for those that package compat keeps unless the mask also names them.
func applyMask(into, from proto.Message, mask *fieldmaskpb.FieldMask) error {
	target, source := into.ProtoReflect(), proto.Clone(from).ProtoReflect()
	paths := mask.GetPaths()
	if len(paths) == 0 {
		paths = setPaths(source)
	} else if slices.Contains(paths, "*") {
		stored := proto.Clone(into)
		proto.Reset(into)
		proto.Merge(into, from)
		// Fields that this version does not know are kept too, so they are not taken from the request.
		target.SetUnknown(stored.ProtoReflect().GetUnknown())
		compat.KeepAdded(into, stored, nil)
		paths = slices.DeleteFunc(slices.Clone(paths), func(path string) bool { return path == "*" })
	}
	for _, path := range paths {
		if !copyPath(target, source, strings.Split(strings.TrimSpace(path), ".")) {
			return apierr.Invalid("update_mask", "%.100q is not a field of %s: "+
				"use the names in its JSON, with a dot for a nested field", path, target.Descriptor().Name())
		}
	}
	return nil
}

// setPaths returns the paths of the fields that are set. It lists a policy's fields individually, so that updating one
// of them keeps the others.
func setPaths(message protoreflect.Message) (paths []string) {
	for field, value := range message.Range {
		if field.Message() != (*pb.Policy)(nil).ProtoReflect().Descriptor() {
			paths = append(paths, string(field.Name()))
			continue
		}
		for _, inner := range setPaths(value.Message()) {
			paths = append(paths, string(field.Name())+"."+inner)
		}
	}
	return paths
}

// copyPath copies or clears the field at path, and reports whether the path is valid.
func copyPath(into, from protoreflect.Message, path []string) bool {
	field := into.Descriptor().Fields().ByName(protoreflect.Name(path[0]))
	if field == nil {
		field = into.Descriptor().Fields().ByJSONName(path[0])
	}
	switch {
	case field == nil, len(path) > 1 && (field.Message() == nil || field.IsList() || field.IsMap()):
		return false
	case len(path) > 1 && !from.Has(field) && !into.Has(field):
		// There is nothing to copy. Validate the rest of the path on a scratch message.
		return copyPath(into.NewField(field).Message(), from.Get(field).Message(), path[1:])
	case len(path) > 1:
		return copyPath(into.Mutable(field).Message(), from.Get(field).Message(), path[1:])
	case from.Has(field):
		into.Set(field, from.Get(field))
	default:
		into.Clear(field)
	}
	return true
}

// changedFields returns the names of the top-level fields in which two messages of one type differ.
func changedFields(a, b proto.Message) (names []string) {
	x, y := a.ProtoReflect(), b.ProtoReflect()
	for i := range x.Descriptor().Fields().Len() {
		field := x.Descriptor().Fields().Get(i)
		if x.Has(field) != y.Has(field) || x.Has(field) && !x.Get(field).Equal(y.Get(field)) {
			names = append(names, string(field.Name()))
		}
	}
	return names
}
