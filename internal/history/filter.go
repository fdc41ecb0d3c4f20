package history

import (
	"context"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A Filter chooses the deliveries that pass every field that is set.
type Filter struct {
	Tenant      id.UID
	EndpointIDs []string
	Endpoint    id.UID // Narrows EndpointIDs to one life of the endpoint.
	Event       id.ID
	Reference   string
	Type        string
	States      []pb.DeliveryState
	From, Until time.Time // Made at From or later, and before Until.

	OldestFirst bool
	After       id.ID // The last delivery of the page before.
}

func (f *Filter) passes(d *Delivery) bool {
	return d.known() &&
		(f.Tenant == AllTenants || d.Tenant == f.Tenant) &&
		(len(f.EndpointIDs) == 0 || slices.Contains(f.EndpointIDs, d.EndpointID)) &&
		(f.Endpoint == 0 || d.Endpoint == f.Endpoint) &&
		(f.Event.IsZero() || d.Event == f.Event) &&
		(f.Reference == "" || d.Reference == f.Reference) &&
		(f.Type == "" || d.Type == f.Type) &&
		(len(f.States) == 0 || slices.Contains(f.States, d.State()))
}

// sieve returns a test of an index entry's marks, which every delivery that passes the filter passes too.
func (f *Filter) sieve() func(marks) bool {
	eventType, endpoints := mark(f.Type), map[uint16]bool{}
	for _, endpoint := range f.EndpointIDs {
		endpoints[mark(endpoint)] = true
	}
	return func(m marks) bool {
		return (f.Type == "" || m.eventType == eventType) &&
			(len(endpoints) == 0 || endpoints[m.endpoint]) &&
			(f.Tenant == AllTenants || m.tenant == uint16(f.Tenant))
	}
}

// A list is the keys of an index that differ only in the delivery that they end in.
type list struct {
	prefix key
	within packed.Span // Narrows it, if set.
}

// lists chooses the narrowest index for the filter. The lists hold every delivery that passes, and each once.
func (f *Filter) lists(ctx context.Context, part packed.Map) ([]list, error) {
	var groups []key
	switch {
	case !f.Event.IsZero():
		own := deliveries.id(f.Event)
		own.size -= 2 // The deliveries that publishing made differ from their event in the index alone.
		return []list{{deliveries.key(), own.span()}, {prefix: replaysOf.id(f.Event)}}, nil
	case f.Reference != "":
		return []list{{prefix: byReference.key().reference(f.Reference)}}, nil
	case len(f.EndpointIDs) > 0:
		for _, endpoint := range slices.Compact(slices.Sorted(slices.Values(f.EndpointIDs))) {
			owners, err := f.owners(ctx, part, endpoint)
			if err != nil {
				return nil, err
			}
			for _, tenant := range owners {
				groups = append(groups, byEndpoint.text(endpoint).uid(tenant))
			}
		}
	case f.Type != "":
		groups = []key{byType.uid(f.Tenant).text(f.Type)}
	default:
		groups = []key{byState.uid(f.Tenant)}
	}

	var lists []list
	for state := pb.DeliveryState_DELIVERY_STATE_PENDING; state <= pb.DeliveryState_DELIVERY_STATE_COALESCED; state++ {
		if len(f.States) == 0 || slices.Contains(f.States, state) {
			for _, group := range groups {
				lists = append(lists, list{prefix: group.state(state)})
			}
		}
	}
	return lists, nil
}

// owners lists the tenants to look at for an endpoint's id. For AllTenants it hops through the index from one to the next.
func (f *Filter) owners(ctx context.Context, part packed.Map, endpoint string) ([]id.UID, error) {
	if f.Tenant != AllTenants {
		return []id.UID{f.Tenant}, nil
	}
	var owners []id.UID
	prefix := byEndpoint.text(endpoint)
	for span := prefix.span(); ; {
		first, err := part.First(ctx, span, 1)
		if len(first) == 0 {
			return owners, err
		}
		owner := first[0].Key[:min(prefix.uid(0).size, len(first[0].Key))]
		owners, span.From = append(owners, id.UID(lastNumber(owner))), packed.Next(owner)
	}
}
