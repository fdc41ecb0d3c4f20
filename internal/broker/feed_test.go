package broker

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/stored"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func openLog(t *testing.T) *Log {
	quiet := slog.New(slog.DiscardHandler)
	server, err := StartServer(ServerConfig{Dir: t.TempDir(), Logger: quiet})
	require.NoError(t, err)
	t.Cleanup(server.Close)
	b, err := Connect(t.Context(), Config{
		Embedded: server, Replicas: 1, Retention: time.Hour, IdempotencyWindow: time.Minute, Takeover: time.Hour,
		Logger: quiet, Metrics: prometheus.NewRegistry(),
	})
	require.NoError(t, err)
	t.Cleanup(b.Close)
	key, err := seal.NewKey(seal.Random())
	require.NoError(t, err)
	return b.Log(func(context.Context, id.UID) (*seal.Key, error) { return key, nil })
}

func appendEntries(t *testing.T, log *Log, n int) {
	for range n {
		_, err := log.Append(t.Context(), id.NewUID(), Live, "", &stored.Entry{}).Wait(t.Context())
		require.NoError(t, err)
	}
}

// Work that is not in hand is not renewed, and would be given out a second time.
func TestWorkIsInHandWhileItWaitsItsTurn(t *testing.T) {
	const n = 5
	log := openLog(t)
	appendEntries(t, log, n)
	desk := log.Desk()
	_, err := desk.Feed(Source(Live)).Take(t.Context(), n, func(*Work) {
		require.Eventually(t, func() bool {
			desk.mu.Lock()
			defer desk.mu.Unlock()
			return len(desk.held) == n
		}, time.Minute, time.Millisecond)
	})
	require.NoError(t, err)
}

// takeOne waits for the feed's next piece of work.
func takeOne(t *testing.T, feed *Feed) (work *Work) {
	t.Helper()
	require.Eventually(t, func() bool {
		_, err := feed.Take(t.Context(), 1, func(w *Work) { work = w })
		return err == nil && work != nil
	}, time.Minute, time.Millisecond)
	return work
}

func TestASecondCopyOfWorkIsNotDoneAgain(t *testing.T) {
	for name, tt := range map[string]struct {
		meanwhile      func(*Work)
		again          bool
		unacknowledged int
	}{
		"in hand":                    {meanwhile: func(*Work) {}, unacknowledged: 1},
		"done, but not yet heard of": {meanwhile: func(w *Work) { w.feed.desk.retire(w) }},
		"done late": {meanwhile: func(w *Work) {
			w.asked = time.Time{}
			w.feed.desk.retire(w)
			w.feed.desk.acknowledged(w)
		}},
		"lapsed":      {meanwhile: func(w *Work) { w.renewed = time.Time{} }, again: true, unacknowledged: 1},
		"handed back": {meanwhile: func(w *Work) { w.feed.desk.drop(w) }, again: true, unacknowledged: 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			log := openLog(t)
			appendEntries(t, log, 1)
			feed := log.Desk().Feed(Source(Live))
			first := takeOne(t, feed)
			tt.meanwhile(first)
			// A refusal has the broker do now what it does when a renewal comes too late.
			_, err := log.broker.conn.Request(first.msg.Reply(), []byte("-NAK"), time.Minute)
			require.NoError(t, err)

			again := false
			require.Eventually(t, func() bool {
				_, _ = feed.Take(t.Context(), 1, func(*Work) { again = true })
				info, err := log.broker.events.Consumer(t.Context(), feed.config.Durable)
				return err == nil && info.CachedInfo().Delivered.Consumer == 2 && info.CachedInfo().NumAckPending == tt.unacknowledged
			}, time.Minute, time.Millisecond)
			require.Equal(t, tt.again, again)
		})
	}
}

func TestADeskForgetsWorkThatWasDoneInTime(t *testing.T) {
	log := openLog(t)
	appendEntries(t, log, 1)
	desk, ticket := log.Desk(), &stored.Ticket{Tenant: 1, Endpoint: 2}
	event := takeOne(t, desk.Feed(Source(Live)))
	_, err := event.Sideline(t.Context(), EndpointLane(ticket), ticket)
	require.NoError(t, err)
	require.NoError(t, event.Finish(t.Context()))
	require.NoError(t, takeOne(t, desk.Lane(EndpointLane(ticket))).Finish(t.Context()))
	require.Empty(t, desk.held)
	require.Empty(t, desk.retired)
}

// The answer to a write can come too late, or get lost, when the message has been stored.
func TestARepeatedWriteIsStoredOnce(t *testing.T) {
	log := openLog(t)
	appendEntries(t, log, 2)
	feed := log.Desk().Feed(Source(Live))
	work, other := takeOne(t, feed), takeOne(t, feed)
	ticket, sibling := &stored.Ticket{Delivery: []byte{1}, Tenant: 1, Endpoint: 2}, &stored.Ticket{Delivery: []byte{2}, Tenant: 1, Endpoint: 2}
	sideline := func(from *Work, to Lane, ticket *stored.Ticket) uint64 {
		seq, err := from.Sideline(t.Context(), to, ticket)
		require.NoError(t, err)
		return seq
	}
	lane, change := EndpointLane(ticket), &pb.Change{Time: timestamppb.Now(), Action: "endpoint.disabled"}
	for range 2 {
		require.Equal(t, []uint64{1, 2, 3, 4}, []uint64{
			sideline(work, lane, ticket), sideline(work, lane, sibling), sideline(work, HostLane(ticket, "a"), ticket), sideline(other, lane, ticket),
		})
		require.NoError(t, log.broker.Note(t.Context(), change))
	}
	_, seq, err := log.broker.NextChange(t.Context(), "", 0)
	require.NoError(t, err)
	_, _, err = log.broker.NextChange(t.Context(), "", seq)
	require.ErrorIs(t, err, ErrNotFound)
}
