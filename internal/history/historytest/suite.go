// Package historytest is the conformance suite for implementations of packed.Store. The tests of each store run it.
// It applies generated stream messages to a history and compares query results with a simple in-memory model.
package historytest

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Run runs the suite. Each test begins by emptying the store.
func Run(t *testing.T, store packed.Store) {
	for name, test := range map[string]func(*fixture){
		"every filter, in pages":        testFilters,
		"any order and any repeats":     testOrder,
		"pages while states change":     testPagesUnderWrites,
		"a record before its event":     testEarlyRecord,
		"a week of attempts":            testManyAttempts,
		"a tombstone":                   testTombstone,
		"stats":                         testStats,
		"retention":                     testRetention,
		"erasing a tenant":              testErase,
		"of two writers, one wins":      testWriters,
		"tenants see nothing of others": testTenants,
		"every event filter, in pages":  testEventFilters,
		"an endpoint's attempts":        testEndpointAttempts,
		"totals of all tenants":         testTenantTotals,
	} {
		t.Run(name, func(t *testing.T) {
			r := &fixture{T: t, generator: newGenerator(1), store: store, history: history.New(store, retention)}
			r.reset()
			test(r)
		})
	}
}

type fixture struct {
	*testing.T
	*generator
	store   packed.Store
	history *history.History
	writer  *history.Writer
}

func (r *fixture) reset() {
	var err error
	r.writer, err = r.history.Writer(r.Context())
	require.NoError(r, err)
	_, err = r.writer.Reset(r.Context(), history.Position{Epoch: epoch}, always)
	require.NoError(r, err)
}

func always(history.Position) bool { return true }

func batchOf(messages []message) *history.Batch {
	batch := new(history.Batch)
	for _, add := range messages {
		add(batch)
	}
	return batch
}

// apply writes the generator's new messages to the history and returns them.
func (r *fixture) apply() []message {
	messages := r.messages
	for some := range slices.Chunk(messages, 400) {
		require.NoError(r, r.writer.Apply(r.Context(), batchOf(some)))
	}
	r.messages = nil
	return messages
}

func (r *fixture) list(f history.Filter, pageSize int) []id.ID {
	var ids []id.ID
	for {
		page, err := r.history.List(r.Context(), f, pageSize)
		require.NoError(r, err)
		require.LessOrEqual(r, len(page), pageSize)
		for _, d := range page {
			ids, f.After = append(ids, d.ID), d.ID
		}
		if len(page) < pageSize {
			return ids
		}
	}
}

func (r *fixture) get(d *expected) history.Delivery {
	found, err := r.history.Delivery(r.Context(), d.tenant, d.id)
	require.NoError(r, err)
	return found
}

// dump returns every entry of the store.
func (r *fixture) dump() []packed.Entry {
	var all []packed.Entry
	for shard := range r.store.Shards() {
		entries, err := packed.Map{Store: r.store, Shard: shard}.First(r.Context(), packed.Span{From: "A", Until: "{"}, 1<<30)
		require.NoError(r, err)
		all = append(all, entries...)
	}
	return all
}

func testFilters(r *fixture) {
	r.populate(1000)
	r.apply()
	rows, err := r.history.List(r.Context(), history.Filter{OldestFirst: true}, 1<<20)
	require.NoError(r, err)
	require.Len(r, rows, len(r.expected))
	for _, want := range r.expected {
		i, _ := slices.BinarySearchFunc(rows, want.id, func(d history.Delivery, i id.ID) int { return d.ID.Compare(i) })
		state, next := want.outcome()
		got := rows[i]
		require.Equal(r, []any{want.Origin, state, next, len(want.attempts())}, []any{
			got.Origin, got.State(), got.NextAttempt(), got.Attempts,
		})
	}

	for fields := range 1 << 8 { // Every combination of filter fields, with values from a random delivery.
		d, f := pick(r.generator, r.expected...), history.Filter{OldestFirst: r.IntN(2) == 0}
		state, _ := d.outcome()
		for bit, set := range []func(){
			func() { f.Tenant = d.tenant },
			func() { f.EndpointIDs = []string{d.EndpointID, r.endpoint(), "unknown"} },
			func() { f.Event = d.Event },
			func() { f.Reference = d.Reference },
			func() { f.Type = d.Type },
			func() { f.Failing = state != delivered && len(d.attempts()) > 0 },
			func() { f.States = []pb.DeliveryState{state, pb.DeliveryState(1 + r.IntN(6))} },
			func() {
				f.From = d.id.Time().Add(pick(r.generator, 0, time.Nanosecond-time.Minute))
				f.Until = d.id.Time().Add(pick(r.generator, time.Nanosecond, time.Minute))
			},
		} {
			if fields>>bit&1 == 1 {
				set()
			}
		}
		want := r.matching(f)
		require.Contains(r, want, d.id)
		require.Equal(r, want, r.list(f, 1+len(want)/(1+r.IntN(4))), "%+v", f)
	}
}

func testOrder(r *fixture) {
	for seed := range uint64(3) {
		r.generator = newGenerator(seed)
		r.populate(150)
		r.reset()
		messages := r.apply()
		want := r.dump()

		for range len(messages) / 2 {
			messages = append(messages, pick(r.generator, messages...))
		}
		r.Shuffle(len(messages), func(i, j int) { messages[i], messages[j] = messages[j], messages[i] })
		r.reset()
		for some := range slices.Chunk(messages, 50) {
			require.NoError(r, r.writer.Apply(r.Context(), batchOf(some)))
		}
		require.Equal(r, want, r.dump(), "seed %d", seed)
	}
}

func testPagesUnderWrites(r *fixture) {
	for range 1000 {
		r.publish(acme, "t", "", "main")
	}
	r.apply()
	filter := history.Filter{Tenant: acme, Until: r.now.Add(time.Millisecond)}
	want := r.matching(filter)
	r.now = r.now.Add(time.Second)
	for _, i := range r.Perm(len(want)) {
		r.record(r.expected[i], 1, pick(r.generator, delivered, shelved), 200)
		r.publish(acme, "t", "", "main")
	}

	written := make(chan error, 1)
	go func() {
		var err error
		for some := range slices.Chunk(r.messages, 100) {
			if err == nil {
				err = r.writer.Apply(r.Context(), batchOf(some))
			}
		}
		written <- err
	}()
	for done := false; !done; {
		done = len(written) > 0
		require.Equal(r, want, r.list(filter, 70))
	}
	require.NoError(r, <-written)
}

func testEarlyRecord(r *fixture) {
	_, created := r.publish(acme, "t", "", "main")
	event := r.messages
	r.messages = nil
	r.record(created[0], 1, delivered, 200)
	r.apply()
	_, err := r.history.Delivery(r.Context(), acme, created[0].id)
	require.ErrorIs(r, err, history.ErrNotFound)
	require.Empty(r, r.list(history.Filter{Event: created[0].Event}, 10))

	r.messages = event
	r.apply()
	got := r.get(created[0])
	require.Equal(r, delivered, got.State())
	require.Equal(r, int32(200), got.Last.StatusCode)
}

func testManyAttempts(r *fixture) {
	_, created := r.publish(acme, "t", "", "main", "spare")
	for _, second := range r.Perm(1200) {
		r.record(created[0], second, pending, int32(1000+second))
	}
	r.record(created[1], 1, pending, 500)
	r.apply()
	d := r.get(created[0])
	require.Equal(r, 1200, d.Attempts)
	require.Equal(r, int32(2199), d.Last.StatusCode)

	var from int64
	for page := range 13 {
		attempts, err := r.history.Attempts(r.Context(), &d, from, 100)
		require.NoError(r, err)
		require.Len(r, attempts, min(100, 1200-100*page))
		for i, attempt := range attempts {
			require.Equal(r, int32(1000+100*page+i), attempt.StatusCode)
			from = attempt.Time + 1
		}
	}
}

func testTombstone(r *fixture) {
	event, created := r.publish(acme, "t", "ref", "ep_0", "ep_1", "ep_2")
	r.record(created[0], 1, delivered, 200)
	r.record(created[1], 1, coalesced, 0).Carrier = created[0].id.Bytes()
	replayed := r.replay(created[0])
	published := r.apply()
	r.addEntry(acme, &storedpb.Entry{Kind: &storedpb.Entry_Event{Event: &storedpb.Event{
		Id: event.Id, Type: "t", Reference: "ref", Targets: event.Targets, ErasedAt: r.now.Add(time.Minute).UnixNano(),
		Subjects: event.Subjects, FilterErrors: event.FilterErrors, Test: event.Test,
	}}})
	tombstone := r.apply()

	// The second case rebuilds the history.
	for _, messages := range [][]message{nil, append(published[1:], tombstone...)} {
		if messages != nil {
			r.reset()
			r.messages = messages
			r.apply()
		}
		found, err := r.history.Events(r.Context(), acme, []id.ID{replayed.Event})
		require.NoError(r, err)
		require.Equal(r, history.Event{ID: replayed.Event, Owner: acme, Seq: r.seq, Erased: true}, found[replayed.Event])
		require.Equal(r, []id.ID{replayed.id, created[2].id},
			r.list(history.Filter{States: []pb.DeliveryState{cancelled}}, 10))
		require.Equal(r, storedpb.Reason_REASON_ERASED, r.get(created[2]).Reason)
		require.Equal(r, created[0].id, r.get(created[1]).CoalescedInto)
	}
}

func testStats(r *fixture) {
	r.populate(400)
	r.apply()
	for _, scope := range []history.Scope{
		{}, {Tenant: globex}, {Tenant: acme, Endpoint: endpointUID(acme, "main"), EndpointID: "main"},
	} {
		want, got := map[int64]history.Totals{}, map[int64]history.Totals{}
		filter := history.Filter{Tenant: scope.Tenant, States: []pb.DeliveryState{pending}, OldestFirst: true}
		if scope.Endpoint != 0 {
			filter.EndpointIDs = []string{scope.EndpointID}
		}
		for _, d := range r.expected {
			if scope.Tenant != 0 && d.tenant != scope.Tenant || scope.Endpoint != 0 && d.Endpoint != scope.Endpoint {
				continue
			}
			for _, record := range d.attempts() {
				took := time.Duration(record.Attempt.Duration)
				one := history.Totals{Count: 1, Failures: 1, Total: took, Longest: took}
				if record.State == delivered {
					one.Failures = 0
				}
				start := time.Unix(0, record.Time).Truncate(5 * time.Minute).Unix()
				want[start] = want[start].Plus(one)
			}
		}
		buckets, err := r.history.Buckets(r.Context(), scope, r.now.Add(-retention))
		require.NoError(r, err)
		for _, bucket := range buckets {
			got[bucket.Start.Unix()] = got[bucket.Start.Unix()].Plus(bucket.Totals)
		}
		require.NotEmpty(r, want)
		require.Equal(r, want, got)

		count, oldest, err := r.history.Backlog(r.Context(), scope)
		require.NoError(r, err)
		waiting := r.matching(filter)
		require.Len(r, waiting, int(count))
		require.Equal(r, waiting[0].Time(), oldest)
	}
}

func (r *fixture) keys() []string {
	var keys []string
	for _, entry := range r.dump() {
		keys = append(keys, fmt.Sprintf("%q", entry.Key))
	}
	return keys
}

func testRetention(r *fixture) {
	r.populate(300)
	old := r.expected[0]
	r.apply()
	r.now, r.expected = time.Now().Add(-time.Hour), nil
	r.populate(100)
	recent := r.apply()

	r.history = history.New(r.store, 2*time.Hour)
	require.Equal(r, r.matching(history.Filter{}), r.list(history.Filter{}, 1000), "hidden before it is pruned")
	_, err := r.history.Delivery(r.Context(), old.tenant, old.id)
	require.ErrorIs(r, err, history.ErrNotFound)

	r.writer, err = r.history.Writer(r.Context())
	require.NoError(r, err)
	for more := true; more; {
		more, err = r.writer.Prune(r.Context())
		require.NoError(r, err)
	}
	pruned := r.dump()
	r.reset()
	r.messages = recent
	r.apply()
	require.Equal(r, r.dump(), pruned, "as if the old had never been")
}

func testErase(r *fixture) {
	for range 50 {
		_, created := r.publish(globex, r.eventType(), r.reference(), "main")
		r.record(created[0], 1, pending, 500)
	}
	r.apply()
	want := r.keys()

	for i := range 1500 { // More than a single write can remove.
		_, created := r.publish(acme, r.eventType(), r.reference(), "main", "ep_0", "ep_1")
		if i%100 == 0 {
			r.messages = r.messages[:len(r.messages)-1] // Drop the event, so that its records never get an origin.
		}
		if i%10 == 0 {
			r.record(r.replay(created[0]), 1, delivered, 200)
			r.record(created[1], 1, pending, 500)
			r.record(created[1], 2, pending, 500)
		}
	}
	r.apply()
	tenants, err := r.writer.Tenants(r.Context())
	require.NoError(r, err)
	require.ElementsMatch(r, []id.UID{acme, globex}, tenants)
	for more := true; more; {
		more, err = r.writer.Erase(r.Context(), []id.UID{acme})
		require.NoError(r, err)
	}
	require.Equal(r, want, r.keys())
}

func testWriters(r *fixture) {
	competitor, err := r.history.Writer(r.Context())
	require.NoError(r, err)
	require.NoError(r, competitor.Check(r.Context()))
	r.publish(acme, "t", "", "main")
	r.apply()
	want := r.dump()

	r.publish(acme, "t", "", "main")
	require.ErrorIs(r, competitor.Check(r.Context()), packed.ErrConflict)
	require.ErrorIs(r, competitor.Apply(r.Context(), batchOf(r.messages)), packed.ErrConflict)
	_, err = competitor.Reset(r.Context(), history.Position{Epoch: "other"}, always)
	require.ErrorIs(r, err, packed.ErrConflict)
	require.Equal(r, want, r.dump())

	for name, seq := range map[string]uint64{epoch: 1, "other": 0} {
		position, err := r.history.Position(r.Context(), name)
		require.NoError(r, err)
		require.Equal(r, history.Position{Epoch: name, Events: history.Checkpoint{Seq: seq}}, position)
	}
}

func testTenants(r *fixture) {
	_, created := r.publish(acme, "t", "ref", "main")
	d := created[0]
	r.record(&expected{id: d.id, tenant: globex}, 1, cancelled, 500)
	r.apply()
	got := r.get(d)
	require.Equal(r, pending, got.State())

	_, err := r.history.Delivery(r.Context(), globex, d.id)
	require.ErrorIs(r, err, history.ErrNotFound)
	found, err := r.history.Events(r.Context(), globex, []id.ID{d.Event})
	require.NoError(r, err)
	require.Empty(r, found)
	for _, f := range []history.Filter{
		{}, {Event: d.Event}, {Reference: "ref"}, {Type: "t"}, {EndpointIDs: []string{"main"}},
	} {
		require.Len(r, r.list(f, 10), 1)
		f.Tenant = globex
		require.Empty(r, r.list(f, 10))
	}
}
