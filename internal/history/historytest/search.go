package historytest

import (
	"cmp"
	"slices"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// expectedEvent is the model of one event.
type expectedEvent struct {
	*storedpb.Event
	owner id.UID
}

func (e expectedEvent) matches(f history.EventFilter) bool {
	accepted := id.FromBytes(e.Id).Time()
	reached := slices.ContainsFunc(e.Targets, func(t *storedpb.Target) bool { return id.UID(t.Tenant) == f.Tenant })
	return (f.Tenant == history.AllTenants || f.Tenant == e.owner || reached) &&
		(f.Type == "" || f.Type == e.Type) && (f.Reference == "" || f.Reference == e.Reference) &&
		(f.Subject == "" || slices.Contains(e.Subjects, f.Subject)) && (!f.Unmatched || len(e.Targets) == 0) &&
		(f.FilterError == 0 || len(e.FilterErrors) > 0 && id.UID(e.FilterErrors[0].Endpoint) == f.FilterError) &&
		!accepted.Before(f.From) && (f.Until.IsZero() || accepted.Before(f.Until))
}

func testEventFilters(r *fixture) {
	r.populate(800)
	r.apply()
	broadcastsOfTenants := 0
	for fields := range 1 << 7 { // Every combination of filter fields.
		var f history.EventFilter
		for bit, set := range []func(){
			func() { f.Tenant = pick(r.generator, acme, globex, initech) },
			func() { f.Type = r.eventType() },
			func() { f.Reference = "x" },
			func() { f.Subject = "subject-1" },
			func() { f.Unmatched = true },
			func() { f.FilterError = 1 },
			func() { f.From, f.Until = r.now.Add(-10*time.Minute), r.now.Add(-time.Minute) },
		} {
			if fields>>bit&1 == 1 {
				set()
			}
		}
		var want, got []id.ID
		for _, e := range r.events {
			if !e.matches(f) {
				continue
			}
			want = append(want, id.FromBytes(e.Id))
			if e.owner == id.System && f.Tenant != history.AllTenants {
				broadcastsOfTenants++
			}
		}
		slices.SortFunc(want, func(a, b id.ID) int { return b.Compare(a) })
		f.OldestFirst = r.IntN(2) == 0
		if f.OldestFirst {
			slices.Reverse(want)
		}
		for size, more := 1+len(want)/(1+r.IntN(4)), true; more; {
			page, err := r.history.ListEvents(r.Context(), f, size)
			require.NoError(r, err)
			for _, e := range page {
				got, f.After = append(got, e.ID), e.ID
			}
			more = len(page) == size
		}
		require.Equal(r, want, got, "%+v", f)
	}
	require.NotZero(r, broadcastsOfTenants)
}

func testEndpointAttempts(r *fixture) {
	r.populate(600)
	r.apply()
	type summary struct {
		delivery id.ID
		started  int64
		number   int
	}
	endpoint := endpointUID(acme, "main")
	for _, f := range []history.AttemptFilter{
		{}, {Succeeded: new(true)}, {Succeeded: new(false)}, {From: r.now.Add(-time.Minute), Until: r.now.Add(time.Minute)},
		{From: time.Unix(-1<<35, 0), Until: time.Unix(1<<35, 0)}, {OldestFirst: true},
	} {
		f.Tenant, f.Endpoint = acme, endpoint
		var want, got []summary
		for _, d := range r.expected {
			for i, record := range d.attempts() {
				started := time.Unix(0, record.Time)
				if d.Endpoint == endpoint && (f.Succeeded == nil || *f.Succeeded == (record.State == delivered)) &&
					!started.Before(f.From) && (f.Until.IsZero() || started.Before(f.Until)) {
					want = append(want, summary{d.id, record.Time, i + 1})
				}
			}
		}
		count, err := r.history.CountAttempts(r.Context(), f)
		require.NoError(r, err)
		require.EqualValues(r, len(want), count)
		for more := true; more; {
			page, err := r.history.EndpointAttempts(r.Context(), f, 7)
			require.NoError(r, err)
			for _, a := range page {
				got, f.After = append(got, summary{a.Delivery, a.Time, a.Number}), a.Cursor()
			}
			more = len(page) == 7
		}
		require.NotEmpty(r, want)
		require.ElementsMatch(r, want, got)
		if f.OldestFirst {
			slices.Reverse(got)
		}
		require.True(r, slices.IsSortedFunc(got, func(a, b summary) int { return cmp.Compare(b.started, a.started) }))
	}
	others, err := r.history.EndpointAttempts(r.Context(), history.AttemptFilter{Tenant: globex, Endpoint: endpoint}, 7)
	require.NoError(r, err)
	require.Empty(r, others)
}

func testTenantTotals(r *fixture) {
	r.populate(100)
	r.now = r.now.Add(3 * time.Hour)
	from := r.now
	r.populate(200)
	r.apply()
	want := map[id.UID]history.TenantTotals{acme: {}, initech: {}, 12345: {}}
	for _, d := range r.expected {
		totals, wanted := want[d.tenant]
		if !wanted {
			continue
		}
		if state, _ := d.outcome(); state == pending {
			totals.Backlog++
		}
		for _, record := range d.attempts() {
			if record.Time < from.Truncate(time.Hour).UnixNano() {
				continue
			}
			totals.Attempts++
			if record.State != pb.DeliveryState_DELIVERY_STATE_DELIVERED {
				totals.Failures++
			}
		}
		want[d.tenant] = totals
	}
	got, err := r.history.TenantTotals(r.Context(), []id.UID{acme, initech, 12345}, from)
	require.NoError(r, err)
	require.NotZero(r, want[acme].Failures)
	require.Equal(r, want, got)
}
