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
		const location = "urn:ringback:schema"
		compiler := jsonschema.NewCompiler()
		// A loader with no URL schemes can read neither files nor the network.
		compiler.UseLoader(jsonschema.SchemeURLLoader{})
		if err := compiler.AddResource(location, entry.GetSchema().AsMap()); err != nil {
			return nil, err
		}
		return compiler.Compile(location)
	})}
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

// PutEventType creates or replaces an event type. Its schema must be valid, and its example must match the schema.
func (r *Registry) PutEventType(ctx context.Context, entry *pb.EventType) error {
	t := newEventType(entry, 0)
	if entry.GetSchema() != nil {
		if _, err := t.schema(); err != nil {
			if load, remote := errors.AsType[*jsonschema.LoadURLError](err); remote {
				return apierr.Invalid("schema",
					"refers to %q, and nothing outside a schema is ever fetched: put it in $defs", load.URL)
			}
			return apierr.Invalid("schema", "%.500s", strings.Join(strings.Fields(err.Error()), " "))
		}
		if entry.GetExample() != nil {
			example, err := t.ExampleBody()
			if err != nil {
				return apierr.Invalid("example", "must be JSON")
			}
			if err := t.Check("example", example); err != nil {
				return err
			}
		}
	}
	return r.put(ctx, t.row, entry, kv.AnyRevision)
}

// DeleteEventType deletes an event type.
func (r *Registry) DeleteEventType(ctx context.Context, name string) error {
	t := r.EventType(name)
	if t == nil {
		return apierr.NotFound("event type", name)
	}
	return r.awaitWrite(ctx)(r.table.Delete(ctx, t.row, kv.AnyRevision))
}
