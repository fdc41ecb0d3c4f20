package history

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

// An EventFilter selects the events that match every field that is set. Texts are compared by their hashes, so a caller
// that needs certainty must compare them with the stored event.
type EventFilter struct {
	Tenant                   id.UID // Selects its own events, and the broadcasts that reached it.
	Type, Reference, Subject string
	Unmatched                bool      // Only events for which publishing created no delivery.
	FilterError              id.UID    // Only events for which this endpoint's filter failed to evaluate.
	From, Until              time.Time // The time of acceptance is in [From, Until).
	After                    id.ID     // The last event of the previous page.
	OldestFirst              bool
}

// terms returns the terms that an event must have, with the one that is likely to be the most selective first.
func (f *EventFilter) terms() []term {
	var terms []term
	if f.Reference != "" {
		terms = append(terms, referenceTerm(f.Reference))
	}
	if f.Subject != "" {
		terms = append(terms, subjectTerm(f.Subject))
	}
	if f.FilterError != 0 {
		terms = append(terms, filterErrorTerm(f.FilterError))
	}
	if f.Unmatched {
		terms = append(terms, term{table: unmatchedEvents})
	}
	if f.Type != "" {
		terms = append(terms, typeTerm(f.Type))
	}
	return terms
}

// ListEvents returns up to limit events that match the filter, newest first unless f.OldestFirst is set.
func (h *History) ListEvents(ctx context.Context, f EventFilter, limit int) ([]Event, error) {
	search := eventSearch{history: h, filter: f, terms: f.terms(), limit: limit}
	found, err := readShards(h, f.Tenant, func(shard packed.Map) ([]Event, error) { return search.owned(ctx, shard) })
	if err != nil {
		return nil, err
	}
	if f.Tenant != AllTenants && !f.Unmatched {
		broadcasts, err := search.received(ctx)
		if err != nil {
			return nil, fmt.Errorf("list broadcasts: %w", err)
		}
		found = append(found, broadcasts...)
	}
	slices.SortFunc(found, func(a, b Event) int { return order(f.OldestFirst, a.ID, b.ID) })
	return found[:min(len(found), limit)], nil
}

// An eventSearch is one call of ListEvents.
type eventSearch struct {
	history *History
	filter  EventFilter
	terms   []term
	limit   int
}

// owned returns the matching events in the shard that belong to the filter's tenant.
func (s *eventSearch) owned(ctx context.Context, shard packed.Map) ([]Event, error) {
	var lists []list
	switch tenant := s.filter.Tenant; {
	case len(s.terms) == 0 && tenant == AllTenants:
		lists = []list{{prefix: events.key()}}
	case len(s.terms) == 0:
		lists = []list{{prefix: eventsOf.uid(tenant)}}
	case s.terms[0].common():
		lists = []list{{prefix: s.terms[0].prefix().uid(tenant)}}
	default:
		found, err := owners(ctx, shard, s.terms[0].prefix(), tenant)
		if err != nil {
			return nil, fmt.Errorf("find tenants with matching events: %w", err)
		}
		for _, owner := range found {
			lists = append(lists, list{prefix: s.terms[0].prefix().uid(owner)})
		}
	}
	return take(ctx, s.merge(shard, lists...), s.limit, func(entries []packed.Entry) ([]Event, error) {
		return s.matching(ctx, shard, idsOf(entries))
	})
}

// received returns the matching broadcasts that reached the filter's tenant. Their rows and terms are stored once, in
// the shard of id.System. The tenant's shard only records which of them it received.
func (s *eventSearch) received(ctx context.Context) ([]Event, error) {
	own, system := s.history.shard(s.filter.Tenant), s.history.shard(id.System)
	received := receivedBroadcasts.uid(s.filter.Tenant).text(s.filter.Type)
	if len(s.terms) == 0 || s.terms[0].common() {
		return take(ctx, s.merge(own, list{prefix: received}), s.limit, func(entries []packed.Entry) ([]Event, error) {
			return s.matching(ctx, system, idsOf(entries))
		})
	}
	withTerm := s.merge(system, list{prefix: s.terms[0].prefix().uid(id.System)})
	return take(ctx, withTerm, s.limit, func(entries []packed.Entry) ([]Event, error) {
		keys := make([]string, len(entries))
		for i, entry := range entries {
			keys[i] = received.id(lastID(entry.Key)).String()
		}
		stored, err := own.Begin().Get(ctx, keys...)
		if err != nil {
			return nil, err
		}
		var ids []id.ID
		for key := range stored {
			ids = append(ids, lastID(key))
		}
		return s.matching(ctx, system, ids)
	})
}

func (s *eventSearch) merge(shard packed.Map, lists ...list) *merge {
	m := &merge{shard: shard, lists: lists, after: s.filter.After, oldestFirst: s.filter.OldestFirst}
	m.from, m.until = s.history.idRange(s.filter.From, s.filter.Until)
	if s.filter.Type != "" {
		eventType := shortHash(s.filter.Type)
		m.prefilter = func(f fingerprint) bool { return f.eventType == eventType }
	}
	return m
}

// matching reads the events with the given ids, and returns those that have all of the search's terms.
func (s *eventSearch) matching(ctx context.Context, shard packed.Map, ids []id.ID) ([]Event, error) {
	rows, err := readEvents(ctx, shard.Begin(), ids)
	var found []Event
	for _, row := range rows {
		if !slices.ContainsFunc(s.terms, func(t term) bool { return !slices.Contains(row.terms, t) }) {
			found = append(found, row.Event)
		}
	}
	return found, err
}
