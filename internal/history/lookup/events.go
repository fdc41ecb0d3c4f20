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

// An Event is a stored event or its tombstone. It is not filtered by tenant: a broadcast has the targets of all
// tenants.
type Event struct {
	*storedpb.Event
	Owner id.UID // The tenant, or id.System for a broadcast.
	Seq   uint64
}

// Event returns the event with the given public id, if it belongs to the tenant or is a broadcast that reached it.
func (r *Reader) Event(ctx context.Context, tenant id.UID, eventID string) (Event, error) {
	event, err := parse(id.Event, "event", eventID)
	if err != nil {
		return Event{}, err
	}
	// An erasure that the history has not applied yet also looks like a missing event, so the retry covers that too.
	return retryAfterCatchUp(ctx, r, func() (Event, error) {
		locations, err := r.locations(ctx, tenant, []id.ID{event})
		if err != nil {
			return Event{}, err
		}
		location, ok := locations[event]
		if !ok {
			return Event{}, apierr.NotFound("event", eventID)
		}
		entry, err := r.log.Entry(ctx, location.Seq)
		found := Event{entry.Value.GetEvent(), entry.Tenant, location.Seq}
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

// EventLocations returns the locations of the rows' events, keyed by event id. Events past the retention period are
// omitted.
func (r *Reader) EventLocations(
	ctx context.Context, tenant id.UID, rows []history.Delivery,
) (map[id.ID]history.Event, error) {
	ids := make([]id.ID, len(rows))
	for i, row := range rows {
		ids[i] = row.Event
	}
	return r.locations(ctx, tenant, ids)
}

func (r *Reader) locations(ctx context.Context, tenant id.UID, ids []id.ID) (map[id.ID]history.Event, error) {
	own, err := r.history.Events(ctx, scope(tenant), ids)
	rest := slices.DeleteFunc(ids, func(event id.ID) bool { _, ok := own[event]; return ok })
	if err != nil || len(rest) == 0 || tenant == id.System {
		return own, storeError(ctx, err)
	}
	broadcasts, err := r.history.Events(ctx, id.System, rest)
	maps.Copy(own, broadcasts)
	return own, storeError(ctx, err)
}
