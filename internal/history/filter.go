package history

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A Filter selects the deliveries that match every field that is set.
type Filter struct {
	Tenant      id.UID
	EndpointIDs []string
	Endpoint    id.UID // Limits EndpointIDs to one incarnation of the endpoint.
	Event       id.ID
	Reference   string
	Type        string
	States      []pb.DeliveryState
	Failing     bool      // Only deliveries that have a failed attempt and are not delivered.
	From, Until time.Time // The creation time is in [From, Until).

	OldestFirst bool
	After       id.ID // The last delivery of the previous page.
}

func (f *Filter) matches(d *Delivery) bool {
	return d.hasOrigin() &&
		(f.Tenant == AllTenants || d.Tenant == f.Tenant) &&
		(len(f.EndpointIDs) == 0 || slices.Contains(f.EndpointIDs, d.EndpointID)) &&
		(f.Endpoint == 0 || d.Endpoint == f.Endpoint) &&
		(f.Event.IsZero() || d.Event == f.Event) &&
		(f.Reference == "" || d.Reference == f.Reference) &&
		(f.Type == "" || d.Type == f.Type) &&
		(!f.Failing || d.failing()) &&
		(len(f.States) == 0 || slices.Contains(f.States, d.State()))
}

// prefilter returns a function that tests the fingerprint in an index entry. It accepts every delivery that matches the
// filter and may accept others, so the caller must still check the row.
func (f *Filter) prefilter() func(fingerprint) bool {
	eventType, endpoints := shortHash(f.Type), map[uint16]bool{}
	for _, endpoint := range f.EndpointIDs {
		endpoints[shortHash(endpoint)] = true
	}
	return func(m fingerprint) bool {
		return (f.Type == "" || m.eventType == eventType) &&
			(len(endpoints) == 0 || endpoints[m.endpoint]) &&
			(f.Tenant == AllTenants || m.tenant == uint16(f.Tenant))
	}
}

// A list is a range of index keys that share a prefix and end in an id.
type list struct {
	prefix key
	within packed.Span // An optional further restriction of the range.
}

// lists chooses the most selective index for the filter and returns the ranges to read. Together they contain every
// matching delivery exactly once.
func (f *Filter) lists(ctx context.Context, shard packed.Map) ([]list, error) {
	var groups []key
	switch {
	case !f.Event.IsZero():
		own := deliveries.id(f.Event)
		own.size -= 2 // Deliveries created at publish time have the event's id, except for the last two bytes.
		return []list{{deliveries.key(), own.span()}, {prefix: replaysOf.id(f.Event)}}, nil
	case f.Reference != "":
		return []list{{prefix: byReference.key().reference(f.Reference)}}, nil
	case len(f.EndpointIDs) > 0:
		for _, endpoint := range slices.Compact(slices.Sorted(slices.Values(f.EndpointIDs))) {
			found, err := owners(ctx, shard, byEndpoint.text(endpoint), f.Tenant)
			if err != nil {
				return nil, fmt.Errorf("find tenants of endpoint %q: %w", endpoint, err)
			}
			for _, tenant := range found {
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
		if len(f.States) > 0 && !slices.Contains(f.States, state) {
			continue
		}
		for _, group := range groups {
			if !f.Failing {
				lists = append(lists, list{prefix: group.state(state, false)})
			}
			if state != pb.DeliveryState_DELIVERY_STATE_DELIVERED {
				lists = append(lists, list{prefix: group.state(state, true)})
			}
		}
	}
	return lists, nil
}

// owners returns the tenants to search in an index whose keys have a tenant after prefix. For AllTenants it finds them
// in the index, seeking from each tenant to the next.
func owners(ctx context.Context, shard packed.Map, prefix key, tenant id.UID) ([]id.UID, error) {
	if tenant != AllTenants {
		return []id.UID{tenant}, nil
	}
	var owners []id.UID
	for span := prefix.span(); ; {
		first, err := shard.First(ctx, span, 1)
		if len(first) == 0 {
			return owners, err
		}
		owner := first[0].Key[:min(prefix.uid(0).size, len(first[0].Key))]
		owners, span.From = append(owners, id.UID(lastNumber(owner))), packed.Next(owner)
	}
}
