package broker

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/storedpb"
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
		_, err := log.Append(t.Context(), id.NewUID(), Live, "", &storedpb.Entry{}).Wait(t.Context())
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

// unheard is a message whose acknowledgements do not reach the broker.
type unheard struct{ jetstream.Msg }

func (unheard) Reply() string                    { return "nobody" }
func (unheard) DoubleAck(context.Context) error  { return nil }
func (unheard) NakWithDelay(time.Duration) error { return nil }

// feeds gives a feed with one piece of work on it, for each way in which work is acknowledged.
func feeds() map[string]func(*testing.T) *Feed {
	events := func(t *testing.T) *Feed {
		log := openLog(t)
		appendEntries(t, log, 1)
		return log.Desk().Feed(Source(Live))
	}
	return map[string]func(*testing.T) *Feed{"events": events, "a work queue": func(t *testing.T) *Feed {
		feed, ticket := events(t), &storedpb.QueuedDelivery{Tenant: 1, Endpoint: 2}
		event := takeOne(t, feed)
		_, err := event.Sideline(t.Context(), EndpointLane(ticket), ticket)
		require.NoError(t, err)
		require.NoError(t, event.Finish(t.Context()))
		return feed.desk.Lane(EndpointLane(ticket))
	}}
}

// age makes it seem that the work was taken and last renewed so long ago.
func age(w *Work, by time.Duration) {
	w.feed.desk.mu.Lock()
	defer w.feed.desk.mu.Unlock()
	w.asked, w.renewed = w.asked.Add(-by), w.renewed.Add(-by)
}

// copyOf has the broker do now what it does when a renewal comes too late. It reports whether the copy was handled.
func copyOf(t *testing.T, feed *Feed, msg jetstream.Msg, unacknowledged int) (handled bool) {
	t.Helper()
	_, err := feed.desk.log.broker.conn.Request(msg.Reply(), []byte("-NAK"), time.Minute)
	require.NoError(t, err)
	require.Eventually(t, func() bool {
		_, _ = feed.Take(t.Context(), 1, func(*Work) { handled = true })
		consumer, err := feed.stream.Consumer(t.Context(), feed.config.Durable)
		return err == nil && consumer.CachedInfo().Delivered.Consumer == 2 && consumer.CachedInfo().NumAckPending == unacknowledged
	}, time.Minute, time.Millisecond)
	return handled
}

func TestASecondCopyOfWorkIsNotDoneAgain(t *testing.T) {
	for name, tt := range map[string]struct {
		meanwhile      func(*testing.T, *Work)
		again          bool
		unacknowledged int
	}{
		"in hand": {meanwhile: func(*testing.T, *Work) {}, unacknowledged: 1},
		"done late": {meanwhile: func(t *testing.T, w *Work) {
			age(w, w.feed.desk.takeover)
			require.NoError(t, w.Finish(t.Context()))
		}},
		"lapsed":      {meanwhile: func(_ *testing.T, w *Work) { age(w, w.feed.desk.takeover) }, again: true, unacknowledged: 1},
		"handed back": {meanwhile: func(_ *testing.T, w *Work) { w.Release() }, again: true, unacknowledged: 1},
	} {
		for kind, open := range feeds() {
			t.Run(name+" from "+kind, func(t *testing.T) {
				t.Parallel()
				feed := open(t)
				first := takeOne(t, feed)
				msg := first.msg
				first.msg = unheard{msg}
				tt.meanwhile(t, first)
				require.Equal(t, tt.again, copyOf(t, feed, msg, tt.unacknowledged))
			})
		}
	}
}

// Otherwise the first could lapse and be dropped, while the broker waits a whole takeover time for the copy.
func TestACopyRenewsTheWorkInHand(t *testing.T) {
	feed := feeds()["events"](t)
	first := takeOne(t, feed)
	age(first, feed.desk.takeover/2)
	require.False(t, copyOf(t, feed, first.msg, 1))
	age(first, feed.desk.takeover/2)
	require.False(t, first.Lapsed())
}

func TestADeskForgetsWorkThatIsDone(t *testing.T) {
	for kind, open := range feeds() {
		t.Run("in time, from "+kind, func(t *testing.T) {
			feed := open(t)
			require.NoError(t, takeOne(t, feed).Finish(t.Context()))
			require.Empty(t, feed.desk.held)
			require.Empty(t, feed.desk.retired)
		})
	}
	t.Run("late", func(t *testing.T) {
		feed := feeds()["events"](t)
		work, desk := takeOne(t, feed), feed.desk
		age(work, desk.takeover)
		require.NoError(t, work.Finish(t.Context()))
		desk.sweep(time.Now())
		require.Len(t, desk.retired, 1)
		desk.sweep(time.Now().Add((remembered + 1) * desk.takeover))
		require.Empty(t, desk.retired)
	})
}

// The answer to a write can come too late, or get lost, when the message has been stored.
func TestARepeatedWriteIsStoredOnce(t *testing.T) {
	log := openLog(t)
	appendEntries(t, log, 2)
	feed := log.Desk().Feed(Source(Live))
	work, other := takeOne(t, feed), takeOne(t, feed)
	ticket, sibling := &storedpb.QueuedDelivery{Delivery: []byte{1}, Tenant: 1, Endpoint: 2}, &storedpb.QueuedDelivery{Delivery: []byte{2}, Tenant: 1, Endpoint: 2}
	sideline := func(from *Work, to Lane, ticket *storedpb.QueuedDelivery) uint64 {
		seq, err := from.Sideline(t.Context(), to, ticket)
		require.NoError(t, err)
		return seq
	}
	lane, now := EndpointLane(ticket), timestamppb.Now()
	for range 2 {
		require.Equal(t, []uint64{1, 2, 3, 4}, []uint64{
			sideline(work, lane, ticket), sideline(work, lane, sibling), sideline(work, HostLane(ticket, "a"), ticket), sideline(other, lane, ticket),
		})
		require.NoError(t, log.broker.Note(t.Context(), &pb.Change{Time: now, Action: "one"}))
		require.NoError(t, log.broker.Note(t.Context(), &pb.Change{Time: now, Action: "another"}))
	}
	var after uint64
	for _, action := range []string{"one", "another"} {
		change, seq, err := log.broker.NextChange(t.Context(), "", after)
		require.NoError(t, err)
		require.Equal(t, action, change.GetAction())
		after = seq
	}
	_, _, err := log.broker.NextChange(t.Context(), "", after)
	require.ErrorIs(t, err, ErrNotFound)
}
