// Package manifest implements `ringback apply`. A manifest is a YAML file that declares event types, installation-wide
// keys, and tenants with their keys and endpoints. Parse reads it, Plan compares it with a running installation and
// returns the steps that make the installation match, and package cli runs each Step. Pruning deletes the resources
// that the manifest does not list.
package manifest

import (
	"errors"
	"slices"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/ringback-dev/ringback/internal/api/compat"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Manifest is the desired state that a file declares. A list that is absent from the file is nil, and resources of that
// kind are never pruned.
type Manifest struct {
	eventTypes []item[*pb.EventType]
	keys       []item[*pb.Key] // The installation-wide keys.
	tenants    []tenant
}

type tenant struct {
	item[*pb.Tenant]
	keys      []item[*pb.Key]
	endpoints []item[*pb.Endpoint]
}

// item is one resource in the file, with its id or name and its line number.
type item[M proto.Message] struct {
	want M
	name string
	line int
	// added holds the paths of the fields that were added after the first release and that the file mentions. The
	// other added fields keep their stored values.
	added []string
}

// over returns the resource that results from applying the item to have.
func (it item[M]) over(have M) M {
	want := proto.CloneOf(it.want)
	compat.KeepAdded(want, have, it.added)
	return want
}

// mask returns the update mask that applies the item.
func (it item[M]) mask() *fieldmaskpb.FieldMask {
	return &fieldmaskpb.FieldMask{Paths: append([]string{"*"}, it.added...)}
}

// Parse reads a manifest of one or more YAML documents. Its errors include the line number.
func Parse(text []byte) (*Manifest, error) {
	documents, err := Documents(text)
	if err != nil {
		return nil, err
	}
	if len(documents) == 0 {
		return nil, errors.New("is empty: it takes the lists event_types and tenants, and installation_keys")
	}
	m := &Manifest{}
	for _, document := range documents {
		if err := m.add(document); err != nil {
			return nil, err
		}
	}
	return m, nil
}

func (m *Manifest) add(document *yaml.Node) error {
	if document.Kind != yaml.MappingNode {
		return errorAt(document, "must have the lists event_types and tenants, or one of them")
	}
	eventTypes, err := takeList(document, "event_types", "eventTypes")
	if err != nil {
		return err
	}
	tenants, err := takeList(document, "tenants")
	if err != nil {
		return err
	}
	// The name is not "keys", so that a tenant's list with the wrong indentation does not gain access to every tenant.
	keys, err := takeList(document, "installation_keys", "installationKeys")
	if err != nil {
		return err
	}
	if len(document.Content) > 0 {
		return errorAt(document.Content[0],
			"%s: unknown key: the top level has event_types and tenants, and installation_keys", document.Content[0].Value)
	}
	m.eventTypes, err = readItems(m.eventTypes, eventTypes, &pb.EventType{}, "name")
	if err != nil {
		return err
	}
	m.keys, err = readItems(m.keys, keys, &pb.Key{}, "id")
	if err != nil {
		return err
	}
	if tenants != nil && m.tenants == nil {
		m.tenants = []tenant{}
	}
	for _, node := range tenants {
		t, err := readTenant(*resolveAlias(node))
		if err != nil {
			return err
		}
		if slices.ContainsFunc(m.tenants, func(other tenant) bool { return other.name == t.name }) {
			return errorAt(node, "%q is given twice", t.name)
		}
		m.tenants = append(m.tenants, t)
	}
	return nil
}

func readTenant(node yaml.Node) (t tenant, err error) {
	if node.Kind != yaml.MappingNode {
		return t, errorAt(&node, "a tenant must have an id, as in `- id: acme`")
	}
	keys, err := takeList(&node, "keys")
	if err != nil {
		return t, err
	}
	endpoints, err := takeList(&node, "endpoints")
	if err != nil {
		return t, err
	}
	t.item, err = readItem(&node, &pb.Tenant{}, "id")
	if err != nil {
		return t, err
	}
	t.keys, err = readItems(nil, keys, &pb.Key{}, "id")
	if err != nil {
		return t, err
	}
	t.endpoints, err = readItems(nil, endpoints, &pb.Endpoint{}, "id")
	return t, err
}

// readItems decodes each node into a copy of empty and appends it to items. It rejects duplicate names.
func readItems[M proto.Message](
	items []item[M], nodes []*yaml.Node, empty M, nameField protoreflect.Name,
) ([]item[M], error) {
	if items == nil && nodes != nil {
		items = []item[M]{}
	}
	seen := namesOf(items)
	for _, node := range nodes {
		it, err := readItem(node, proto.CloneOf(empty), nameField)
		if err != nil {
			return nil, err
		}
		if seen[it.name] {
			return nil, errorAt(node, "%q is given twice", it.name)
		}
		seen[it.name], items = true, append(items, it)
	}
	return items, nil
}

func readItem[M proto.Message](node *yaml.Node, into M, nameField protoreflect.Name) (item[M], error) {
	if err := lenient.YAML(node, into); err != nil {
		return item[M]{}, err
	}
	message := into.ProtoReflect()
	if nameField == "id" { // An event type has no credentials, and its schema and example may contain any text.
		if err := CheckPlaceholders(node); err != nil {
			return item[M]{}, err
		}
	}
	for field := range message.Range {
		if outputOnly(field) {
			return item[M]{}, errorAt(node,
				"%s: is Ringback's to set, and has no place in this file: remove it", field.Name())
		}
	}
	name := message.Get(message.Descriptor().Fields().ByName(nameField)).String()
	if name == "" {
		return item[M]{}, errorAt(node, "%s: is required, to tell this item from the others", nameField)
	}
	it := item[M]{want: into, name: name, line: node.Line}
	for _, path := range compat.AddedFields(message.Descriptor()) {
		if lenient.Mentions(node, path) {
			it.added = append(it.added, path.String())
		}
	}
	return it, nil
}

func outputOnly(field protoreflect.FieldDescriptor) bool {
	switch field.Name() {
	case "tenant_id", "state", "disabled_reason", "effective_policy", "public_key", "created_at", "updated_at",
		"failing_since", "warnings":
		return true
	default:
		return false
	}
}

func namesOf[M proto.Message](items []item[M]) map[string]bool {
	names := map[string]bool{}
	for _, it := range items {
		names[it.name] = true
	}
	return names
}
