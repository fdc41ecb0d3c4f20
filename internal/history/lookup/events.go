package lookup

import (
	"context"
	"maps"
	"slices"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// An Event is a stored event, or its tombstone, whole: a broadcast holds the targets of every tenant.
type Event struct {
	*storedpb.Event
	Owner id.UID // Its tenant, or id.System for a broadcast.
	Seq   uint64
}

// Event finds, by the id that a caller gave, an event of the tenant's or a broadcast that reached the tenant.
func (a *Reader) Event(ctx context.Context, tenant id.UID, eventID string) (Event, error) {
	event, err := parse(id.Event, "event", eventID)
	if err != nil {
		return Event{}, err
	}
	// An erasure that the history has yet to see also shows as a miss.
	return insist(ctx, a, func() (Event, error) {
		places, err := a.places(ctx, tenant, []id.ID{event})
		if err != nil {
			return Event{}, err
		}
		place, ok := places[event]
		if !ok {
			return Event{}, apierr.NotFound("event", eventID)
		}
		entry, err := a.log.Entry(ctx, place.Seq)
		found := Event{entry.Value.GetEvent(), entry.Tenant, place.Seq}
		if missing(err) || err == nil && (id.FromBytes(found.GetId()) != event || !found.reached(tenant)) {
			return Event{}, apierr.NotFound("event", eventID)
		}
		return found, err
	})
}

func (e Event) reached(tenant id.UID) bool {
	return tenant == id.System || tenant == e.Owner ||
		slices.ContainsFunc(e.GetTargets(), func(t *storedpb.Target) bool { return id.UID(t.GetTenant()) == tenant })
}

// EventLocations says where the events of a tenant's rows are stored, by the events' ids. One that is past retention is left out.
func (a *Reader) EventLocations(ctx context.Context, tenant id.UID, rows []history.Delivery) (map[id.ID]history.Event, error) {
	ids := make([]id.ID, len(rows))
	for i, row := range rows {
		ids[i] = row.Event
	}
	return a.places(ctx, tenant, ids)
}

func (a *Reader) places(ctx context.Context, tenant id.UID, ids []id.ID) (map[id.ID]history.Event, error) {
	own, err := a.history.Events(ctx, scope(tenant), ids)
	rest := slices.DeleteFunc(ids, func(event id.ID) bool { _, ok := own[event]; return ok })
	if err != nil || len(rest) == 0 || tenant == id.System {
		return own, away(ctx, err)
	}
	broadcasts, err := a.history.Events(ctx, id.System, rest)
	maps.Copy(own, broadcasts)
	return own, away(ctx, err)
}
