package lookup

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
)

// FindEvents returns the locations of up to limit events that match the filter, in the filter's order.
func (r *Reader) FindEvents(ctx context.Context, filter history.EventFilter, limit int) ([]history.Event, error) {
	filter.Tenant = scope(filter.Tenant)
	// A tenant's list includes broadcasts, which may be in another shard.
	return readComplete(ctx, r, history.AllTenants, func() ([]history.Event, error) {
		return r.history.ListEvents(ctx, filter, limit)
	})
}

// ReadEvents reads the event at each location. An element of the result is the zero Event if the event is no longer in
// the broker, or if the tenant may not see it.
func (r *Reader) ReadEvents(ctx context.Context, tenant id.UID, locations []history.Event) ([]Event, error) {
	found := make([]Event, len(locations))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxConcurrentFetches)
	for i, location := range locations {
		group.Go(func() error {
			entry, err := r.log.Entry(ctx, location.Seq)
			if missing(err) {
				return nil
			}
			event := Event{entry.Value.GetEvent(), entry.Tenant, location.Seq}
			if err == nil && id.FromBytes(event.GetId()) == location.ID && event.reached(tenant) {
				found[i] = event
			}
			return err
		})
	}
	return found, group.Wait()
}
