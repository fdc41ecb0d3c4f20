package publish

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

const (
	maxFanOut = 10_000
)

// targets returns one target for each endpoint that receives the event.
func (p *Publisher) targets(
	tenant *registry.Tenant, named []string, event *storedpb.Event, now time.Time,
) ([]*storedpb.Target, error) {
	endpoints, err := p.endpoints(tenant, named, event)
	if err != nil {
		return nil, err
	}
	if len(endpoints) > maxFanOut {
		return nil, apierr.Precondition("type: the event matches %d endpoints, which is over the limit of 10000: "+
			"narrow their subscriptions, or publish several events that name endpoint_ids", len(endpoints))
	}
	if err := p.checkDeliverAt(event, endpoints, now); err != nil {
		return nil, err
	}
	first := 1
	if tenant.IsSystem() {
		// Start a broadcast at a random index. Otherwise a delivery id would reveal how many other endpoints matched.
		first += rand.N(math.MaxUint16 - maxFanOut)
	}
	targets := make([]*storedpb.Target, len(endpoints))
	for i, e := range endpoints {
		targets[i] = &storedpb.Target{
			Index: uint32(first + i), EndpointId: e.Spec.GetId(), Endpoint: uint64(e.UID), Ordered: e.Policy.Ordered,
			Inactive: e.CancelsDeliveries(),
		}
		if tenant.IsSystem() {
			targets[i].Tenant = uint64(e.Tenant)
		}
	}
	return targets, nil
}

// endpoints returns the named endpoints or, if there are none, those that match. It records in event which of the two
// applied, and any filter errors.
func (p *Publisher) endpoints(
	tenant *registry.Tenant, named []string, event *storedpb.Event,
) ([]*registry.Endpoint, error) {
	switch {
	case tenant.IsSystem() && len(event.GetSubjects()) == 0:
		return nil, apierr.Invalid("subjects", "a broadcast needs a subject: give one, or publish to a single tenant")
	case tenant.IsSystem() && len(named) > 0:
		return nil, apierr.Invalid("endpoint_ids",
			"a broadcast cannot name endpoints: remove them, or publish to their tenant")
	case len(named) > maxFanOut:
		return nil, apierr.TooLarge("endpoint_ids", "10000 endpoints: split them over several events")
	case len(named) == 0:
		match := registry.Match{Type: event.GetType(), Subjects: event.GetSubjects()}
		if event.GetJson() {
			match.JSON = event.GetBody()
		}
		matched, failed := p.registry.MatchWithErrors(tenant.UID, match)
		event.FilterErrors = storedFilterErrors(failed, len(matched))
		return matched, nil
	}
	event.Addressed = true
	var endpoints []*registry.Endpoint
	seen := map[id.UID]bool{}
	for _, name := range named {
		e := p.registry.Endpoint(tenant.UID, name)
		if e == nil {
			return nil, apierr.NotFound("endpoint_ids: endpoint", name)
		}
		if !seen[e.UID] {
			seen[e.UID], endpoints = true, append(endpoints, e)
		}
	}
	return endpoints, nil
}

func (p *Publisher) checkDeliverAt(event *storedpb.Event, endpoints []*registry.Endpoint, now time.Time) error {
	if event.GetDeliverAt() == 0 {
		return nil
	}
	var longest time.Duration
	for _, e := range endpoints {
		longest = max(longest, e.Policy.Length())
	}
	if latest := now.Add(p.retention.Usable() - longest); time.Unix(0, event.GetDeliverAt()).After(latest) {
		return apierr.Invalid("deliver_at", "the retries after it would outlive the retention of %v: the limit is %s",
			time.Duration(p.retention), latest.UTC().Format(time.RFC3339))
	}
	return nil
}
