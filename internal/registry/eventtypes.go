package registry

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// An EventType is an entry in the catalogue of event types.
type EventType struct {
	*pb.EventType
	row      string
	revision uint64
	schema   func() (*jsonschema.Schema, error) // Compiled at first use.
}

func newEventType(entry *pb.EventType, revision uint64) *EventType {
	row := rowKey(eventTypeRow, broker.Digest(entry.GetName()))
	return &EventType{entry, row, revision, sync.OnceValues(func() (*jsonschema.Schema, error) {
		return compileSchema(entry.GetSchema().AsMap(), jsonschema.Draft2020)
	})}
}

// compileSchema compiles a decoded JSON document, as the given draft unless the document names another.
func compileSchema(document any, draft *jsonschema.Draft) (*jsonschema.Schema, error) {
	const location = "urn:ringback:schema"
	compiler := jsonschema.NewCompiler()
	compiler.DefaultDraft(draft)
	// A loader with no URL schemes can read neither files nor the network.
	compiler.UseLoader(jsonschema.SchemeURLLoader{})
	if err := compiler.AddResource(location, document); err != nil {
		return nil, err
	}
	return compiler.Compile(location)
}

// schemaError converts an error of compileSchema to an API error about field.
func schemaError(field string, err error) error {
	if load, remote := errors.AsType[*jsonschema.LoadURLError](err); remote {
		return apierr.Invalid(field, "refers to %q, and nothing outside a schema is ever fetched: put it in $defs", load.URL)
	}
	return apierr.Invalid(field, "%.500s", strings.Join(strings.Fields(err.Error()), " "))
}

// Check validates a JSON document against the type's schema. Its API error names field and the location in the
// document.
func (t *EventType) Check(field string, document []byte) error {
	schema, err := t.schema()
	if err != nil {
		return fmt.Errorf("compile schema of event type %q: %w", t.GetName(), err)
	}
	value, err := jsonschema.UnmarshalJSON(bytes.NewReader(document))
	if err != nil {
		return apierr.Invalid(field, "must be JSON, since the type %q has a schema", t.GetName())
	}
	violation, found := errors.AsType[*jsonschema.ValidationError](schema.Validate(value))
	if !found {
		return nil
	}
	for len(violation.Causes) > 0 {
		violation = violation.Causes[0]
	}
	return apierr.Invalid(field, "does not fit the schema of %q: %.500s", t.GetName(), violation.Error())
}

// ExampleBody returns the type's example as JSON.
func (t *EventType) ExampleBody() ([]byte, error) { return json.Marshal(t.GetExample().AsInterface()) }

func (r *Registry) applyEventType(row kv.Entry) error {
	if !row.Present {
		maps.DeleteFunc(r.eventTypes, func(_ string, t *EventType) bool { return t.row == row.Key })
		return nil
	}
	entry := &pb.EventType{}
	if err := proto.Unmarshal(row.Value, entry); err != nil {
		return fmt.Errorf("decode event type: %w", err)
	}
	r.eventTypes[entry.GetName()] = newEventType(entry, row.Revision)
	return nil
}

// EventType returns the event type with the given name, or nil.
func (r *Registry) EventType(name string) *EventType {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.eventTypes[name]
}

// EventTypes returns all event types, sorted by name.
func (r *Registry) EventTypes() []*EventType {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.SortedFunc(maps.Values(r.eventTypes),
		func(a, b *EventType) int { return strings.Compare(a.GetName(), b.GetName()) })
}

// validate checks that the type's schemas are valid, and that its example matches its schema.
func (t *EventType) validate() error {
	for version, schema := range t.GetSchemaVersions().GetFields() {
		if _, err := compileSchema(schema.AsInterface(), jsonschema.Draft7); err != nil {
			return schemaError("schema_versions", fmt.Errorf("version %.100q: %w", version, err))
		}
	}
	if t.GetSchema() == nil {
		return nil
	}
	if _, err := t.schema(); err != nil {
		return schemaError("schema", err)
	}
	if t.GetExample() == nil {
		return nil
	}
	example, err := t.ExampleBody()
	if err != nil {
		return apierr.Invalid("example", "must be JSON")
	}
	return t.Check("example", example)
}

// ChangeEventType stores and returns what change makes of the current entry, which is nil if there is none. The
// result's schemas must be valid, and its example must match its schema. It calls change again after a conflict with
// another writer.
func (r *Registry) ChangeEventType(
	ctx context.Context, name string, change func(current *pb.EventType) (*pb.EventType, error),
) (entry *pb.EventType, err error) {
	key := rowKey(eventTypeRow, broker.Digest(name))
	err = r.retryOnConflict(ctx, func() error {
		row, err := r.table.Get(ctx, key)
		if err != nil {
			return fmt.Errorf("read event type: %w", err)
		}
		current := &pb.EventType{}
		if !row.Present || proto.Unmarshal(row.Value, current) != nil {
			current = nil
		}
		entry, err = change(current)
		if err != nil {
			return err
		}
		if err := newEventType(entry, 0).validate(); err != nil {
			return err
		}
		return r.put(ctx, key, entry, row.Revision)
	})
	return entry, err
}

// DeleteEventType deletes an event type.
func (r *Registry) DeleteEventType(ctx context.Context, name string) error {
	t := r.EventType(name)
	if t == nil {
		return apierr.NotFound("event type", name)
	}
	return r.awaitWrite(ctx)(r.table.Delete(ctx, t.row, kv.AnyRevision))
}
