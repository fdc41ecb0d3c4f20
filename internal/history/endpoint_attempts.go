package history

import (
	"context"
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

// An AttemptFilter selects attempts of one endpoint.
type AttemptFilter struct {
	Tenant, Endpoint id.UID
	Succeeded        *bool         // If it is nil, both successes and failures match.
	From, Until      time.Time     // The start time is in [From, Until).
	After            AttemptCursor // The cursor of the last attempt of the previous page.
	OldestFirst      bool
}

// An AttemptCursor is an attempt's position among those of its endpoint: its start time, followed by the second half of
// its delivery's id. It has the size of an id, so that a merge can read the index.
type AttemptCursor id.ID

// An EndpointAttempt is an attempt together with its delivery.
type EndpointAttempt struct {
	Attempt
	Delivery id.ID
	Origin   Origin // That of the delivery.
	Number   int    // Its position among the delivery's attempts, starting at 1.
}

// Cursor returns the value of AttemptFilter.After that continues a list after a.
func (a EndpointAttempt) Cursor() AttemptCursor { return attemptCursor(a.Time, a.Delivery) }

// ID returns the attempt's id, which is its cursor.
func (a Attempt) ID(delivery id.ID) id.ID { return id.ID(attemptCursor(a.Time, delivery)) }

func attemptCursor(started int64, delivery id.ID) AttemptCursor {
	binary.BigEndian.PutUint64(delivery[:], uint64(started))
	return AttemptCursor(delivery)
}

// firstCursorAt returns the smallest cursor of an attempt that started at t or later.
func firstCursorAt(t time.Time) id.ID {
	nanos := max(t.Sub(time.Unix(0, 0)), 0) // Unlike UnixNano, Sub does not overflow.
	return id.ID(attemptCursor(int64(nanos), id.ID{}))
}

// attemptEntry calls visit for the attempt's entry in its endpoint's index, if the endpoint is known.
func (d *Delivery) attemptEntry(a Attempt, visit func(key, []byte)) {
	if d.hasOrigin() {
		visit(attemptsOf.uid(d.Endpoint).bool(a.Succeeded).id(id.ID(attemptCursor(a.Time, d.ID))), d.ID.Bytes()[:8])
	}
}

// attemptMerge returns a merge of the index entries that match the filter.
func (h *History) attemptMerge(f AttemptFilter) *merge {
	m := &merge{
		shard: h.shard(f.Tenant), from: firstCursorAt(f.From), until: id.ID{0xff}, after: id.ID(f.After),
		oldestFirst: f.OldestFirst,
	}
	if !f.Until.IsZero() {
		m.until = firstCursorAt(f.Until)
	}
	for _, succeeded := range []bool{false, true} {
		if f.Succeeded == nil || *f.Succeeded == succeeded {
			m.lists = append(m.lists, list{prefix: attemptsOf.uid(f.Endpoint).bool(succeeded)})
		}
	}
	return m
}

// EndpointAttempts returns up to limit attempts that match the filter, newest first unless f.OldestFirst is set.
func (h *History) EndpointAttempts(ctx context.Context, f AttemptFilter, limit int) ([]EndpointAttempt, error) {
	found, err := take(ctx, h.attemptMerge(f), limit, func(entries []packed.Entry) ([]EndpointAttempt, error) {
		return h.readEndpointAttempts(ctx, f.Tenant, entries)
	})
	return found[:min(len(found), limit)], err
}

// readEndpointAttempts returns the attempts that entries of the endpoint index refer to. It omits those whose delivery
// is past the retention period.
func (h *History) readEndpointAttempts(
	ctx context.Context, tenant id.UID, entries []packed.Entry,
) ([]EndpointAttempt, error) {
	ids := idsOf(entries)
	times := make([]int64, len(ids))
	for i, entry := range entries {
		times[i] = int64(binary.BigEndian.Uint64(ids[i][:]))
		copy(ids[i][:8], entry.Value)
	}
	rows, err := h.Deliveries(ctx, tenant, ids)
	if err != nil {
		return nil, err
	}
	var found []EndpointAttempt
	byDelivery := map[id.ID][]Attempt{}
	for i, delivery := range ids {
		d, ok := rows[delivery]
		if !ok {
			continue
		}
		if d.Last.Time == times[i] {
			found = append(found, EndpointAttempt{d.Last, delivery, d.Origin, d.Attempts})
			continue
		}
		if byDelivery[delivery] == nil {
			byDelivery[delivery], err = h.Attempts(ctx, &d, 0, math.MaxInt)
			if err != nil {
				return nil, err
			}
		}
		all := byDelivery[delivery]
		if n := slices.IndexFunc(all, func(a Attempt) bool { return a.Time == times[i] }); n >= 0 {
			found = append(found, EndpointAttempt{all[n], delivery, d.Origin, n + 1})
		}
	}
	return found, nil
}
