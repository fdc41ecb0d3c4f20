package registry

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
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

// An EventType is an entry of the catalogue.
type EventType struct {
	*pb.EventType
	row    string
	schema func() (*jsonschema.Schema, error) // Compiled at first use.
}

func newEventType(entry *pb.EventType) *EventType {
	return &EventType{entry, rowKey(eventTypeRow, broker.Digest(entry.GetName())), sync.OnceValues(func() (*jsonschema.Schema, error) {
		const location = "urn:ringback:schema"
		compiler := jsonschema.NewCompiler()
		compiler.UseLoader(jsonschema.SchemeURLLoader{}) // It knows no scheme, so it reads neither files nor the network.
		if err := compiler.AddResource(location, entry.GetSchema().AsMap()); err != nil {
			return nil, err
		}
		return compiler.Compile(location)
	})}
}

// Check refuses a JSON document that does not fit the schema, naming field and the place within it.
func (t *EventType) Check(field string, document []byte) error {
	schema, err := t.schema()
	if err != nil {
		return err
	}
	value, err := jsonschema.UnmarshalJSON(bytes.NewReader(document))
	if err != nil {
		return apierr.Invalid(field, "must be JSON, since the type %q has a schema", t.GetName())
	}
	misfit, found := errors.AsType[*jsonschema.ValidationError](schema.Validate(value))
	if !found {
		return nil
	}
	for len(misfit.Causes) > 0 {
		misfit = misfit.Causes[0]
	}
	return apierr.Invalid(field, "does not fit the schema of %q: %.500s", t.GetName(), misfit.Error())
}

// ExampleBody is the example as JSON.
func (t *EventType) ExampleBody() ([]byte, error) { return json.Marshal(t.GetExample().AsInterface()) }

func (r *Registry) takeEventType(row kv.Entry) error {
	if !row.Present {
		maps.DeleteFunc(r.eventTypes, func(_ string, t *EventType) bool { return t.row == row.Key })
		return nil
	}
	entry := &pb.EventType{}
	if err := proto.Unmarshal(row.Value, entry); err != nil {
		return err
	}
	r.eventTypes[entry.GetName()] = newEventType(entry)
	return nil
}

// EventType finds an entry of the catalogue, or is nil.
func (r *Registry) EventType(name string) *EventType {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.eventTypes[name]
}

// EventTypes lists the catalogue by name.
func (r *Registry) EventTypes() []*EventType {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.SortedFunc(maps.Values(r.eventTypes), func(a, b *EventType) int { return strings.Compare(a.GetName(), b.GetName()) })
}

// PutEventType stores an entry, if its schema is sound and its example fits.
func (r *Registry) PutEventType(ctx context.Context, entry *pb.EventType) error {
	t := newEventType(entry)
	if entry.GetSchema() != nil {
		if _, err := t.schema(); err != nil {
			if load, remote := errors.AsType[*jsonschema.LoadURLError](err); remote {
				return apierr.Invalid("schema", "refers to %q, and nothing outside a schema is ever fetched: put it in $defs", load.URL)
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

// DeleteEventType removes an entry.
func (r *Registry) DeleteEventType(ctx context.Context, name string) error {
	t := r.EventType(name)
	if t == nil {
		return apierr.NotFound("event type", name)
	}
	return r.written(ctx)(r.table.Delete(ctx, t.row, kv.AnyRevision))
}
