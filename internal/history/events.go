package history

import (
	"context"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// An Event holds the location of an event in the EVENTS stream.
type Event struct {
	ID     id.ID
	Owner  id.UID // The tenant, or id.System for a broadcast.
	Seq    uint64 // The sequence in EVENTS of the event, or of its tombstone if it was erased.
	Erased bool
}

// An eventRow is an event's location together with the terms under which it is indexed.
type eventRow struct {
	Event
	terms []term // The first is the type.
}

// A term is a property by which an event can be found. Its value is a hash or a uid, so the history contains no text of
// the event.
type term struct {
	table table
	value uint64
}

func typeTerm(eventType string) term       { return term{eventsByType, xxhash.Sum64String(eventType)} }
func referenceTerm(reference string) term  { return term{eventsByReference, referenceHash(reference)} }
func subjectTerm(subject string) term      { return term{eventsBySubject, xxhash.Sum64String(subject)} }
func filterErrorTerm(endpoint id.UID) term { return term{eventsByFilterError, uint64(endpoint)} }

func (t term) prefix() key { return t.table.key().number(t.value) }

// common reports whether most tenants are likely to have events with the term. Such a term is also indexed under
// AllTenants, because finding its tenants one by one would be slow.
func (t term) common() bool { return t.table == eventsByType || t.table == unmatchedEvents }

func termsOf(event *storedpb.Event) []term {
	terms := append(make([]term, 0, 2+len(event.GetSubjects())), typeTerm(event.GetType()))
	if event.GetReference() != "" {
		terms = append(terms, referenceTerm(event.GetReference()))
	}
	for _, subject := range event.GetSubjects() {
		terms = append(terms, subjectTerm(subject))
	}
	for _, failed := range event.GetFilterErrors() {
		terms = append(terms, filterErrorTerm(id.UID(failed.GetEndpoint())))
	}
	if len(event.GetTargets()) == 0 {
		terms = append(terms, term{table: unmatchedEvents})
	}
	return terms
}

// indexEntries calls visit for each index entry of the event. An event and its tombstone have the same entries.
func (r eventRow) indexEntries(visit func(key, []byte)) {
	visit(eventsOf.uid(r.Owner).id(r.ID), nil)
	for i, t := range r.terms {
		var value []byte
		if i > 0 {
			value = encodeTypeFingerprint(uint16(r.terms[0].value))
		}
		visit(t.prefix().uid(r.Owner).id(r.ID), value)
		if t.common() {
			visit(t.prefix().uid(AllTenants).id(r.ID), value)
		}
	}
}

// Events returns the locations of the owner's events with the given ids. Ids that are not found are omitted.
func (h *History) Events(ctx context.Context, owner id.UID, ids []id.ID) (map[id.ID]Event, error) {
	rows, err := readShards(h, owner, func(shard packed.Map) ([]eventRow, error) {
		return readEvents(ctx, shard.Begin(), ids)
	})
	found, cutoff := map[id.ID]Event{}, h.retentionCutoff()
	for _, e := range rows {
		if (owner == AllTenants || e.Owner == owner) && e.ID.Compare(cutoff) >= 0 {
			found[e.ID] = e.Event
		}
	}
	return found, err
}

// readEvents returns the stored events in any order, omitting those that do not exist.
func readEvents(ctx context.Context, tx *packed.Tx, ids []id.ID) ([]eventRow, error) {
	keys := make([]string, len(ids))
	for i, event := range ids {
		keys[i] = events.id(event).String()
	}
	values, err := tx.Get(ctx, keys...)
	if err != nil {
		return nil, fmt.Errorf("read events: %w", err)
	}
	var rows []eventRow
	for key, value := range values {
		e, err := decodeEvent(lastID(key), value)
		if err != nil {
			return nil, fmt.Errorf("decode event: %w", err)
		}
		rows = append(rows, e)
	}
	return rows, nil
}
