package audit

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/embedded"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/history/redis"
	"github.com/ringback-dev/ringback/internal/history/sqlite"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/redisconn"
	"github.com/ringback-dev/ringback/internal/redisconn/redistest"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const retention = time.Hour

// A fixture is a real broker and a history store, with audit replicas that connect them.
type fixture struct {
	*testing.T
	history  *history.History
	broker   *broker.Broker
	registry *registry.Registry
	log      *eventlog.Log
	audits   sync.WaitGroup
	ctx      context.Context
	stop     func() // Stops the audits and the broker.
	ids      id.Source
	want     []id.ID // The deliveries that the history should have.
}

func quiet() *slog.Logger { return slog.New(slog.DiscardHandler) }

func onRedis(t *testing.T, url string) packed.Store {
	client, err := redisconn.Open(url, redisconn.TLS{})
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return redis.New(client)
}

func onSQLite(t *testing.T) (packed.Store, string) {
	path := filepath.Join(t.TempDir(), "history.db")
	store, err := sqlite.Open(path, quiet())
	require.NoError(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return store, path
}

// start runs a broker on the directory, without an audit.
func start(t *testing.T, store packed.Store, dir string) *fixture {
	r := &fixture{T: t, history: history.New(store, retention)}
	server, err := embedded.Start(embedded.Config{Dir: dir, Logger: quiet()})
	require.NoError(t, err)
	r.broker, err = broker.Connect(t.Context(), broker.Config{
		Embedded: server, Replicas: 1, Retention: retention, IdempotencyWindow: time.Minute, AckWait: time.Minute,
		Logger: quiet(), Metrics: prometheus.NewRegistry(),
	})
	require.NoError(t, err)
	master, err := seal.NewKey(make([]byte, seal.KeySize))
	require.NoError(t, err)
	r.registry, err = registry.Open(t.Context(), registry.Config{Broker: r.broker, MasterKey: master, Logger: quiet()})
	require.NoError(t, err)
	r.log = eventlog.New(r.broker, r.registry.DataKey)

	var end context.CancelFunc
	r.ctx, end = context.WithCancel(t.Context())
	r.stop = sync.OnceFunc(func() {
		end()
		r.audits.Wait()
		r.registry.Close()
		r.broker.Close()
		server.Close()
	})
	t.Cleanup(r.stop)
	return r
}

func (r *fixture) addAudit() (stop func()) {
	ctx, stop := context.WithCancel(r.ctx)
	a := New(Config{
		History: r.history, Log: r.log, Registry: r.registry, Logger: quiet(), Metrics: prometheus.NewRegistry(),
	})
	r.audits.Go(func() { _ = a.Run(ctx) })
	return stop
}

func (r *fixture) tenant(name string) id.UID {
	if r.registry.Tenant(name) == nil {
		require.NoError(r, r.registry.CreateTenant(r.Context(), &pb.Tenant{Id: name}))
	}
	return r.registry.Tenant(name).UID
}

// deliver stores n events for a tenant, each with one successful delivery.
func (r *fixture) deliver(tenant string, n int) {
	uid := r.tenant(tenant)
	for range n {
		event := r.ids.New(time.Now())
		_, err := r.log.Append(r.Context(), uid, eventlog.Live, "",
			&storedpb.Entry{Kind: &storedpb.Entry_Event{Event: &storedpb.Event{
				Id: event.Bytes(), Type: "t", Targets: []*storedpb.Target{{EndpointId: "main", Endpoint: 7}},
			}}}).Wait(r.Context())
		require.NoError(r, err)
		require.NoError(r, r.log.Record(r.Context(), uid, &storedpb.Record{
			Delivery: event.Bytes(), Time: time.Now().UnixNano(), State: pb.DeliveryState_DELIVERY_STATE_DELIVERED,
			Attempt: &storedpb.Attempt{},
		}))
		r.want = append(r.want, event)
	}
}

// awaitComplete waits until the history has caught up and holds exactly the expected deliveries, each with one attempt.
func (r *fixture) awaitComplete() {
	r.Helper()
	require.Eventually(r, func() bool {
		lag, err := lookup.New(r.history, r.log, r.registry).Lag(r.Context())
		if err != nil || lag > 0 {
			return false
		}
		rows, err := r.history.List(r.Context(), history.Filter{OldestFirst: true}, 1000)
		return err == nil && slices.EqualFunc(rows, r.want, func(d history.Delivery, want id.ID) bool {
			return d.ID == want && d.Attempts == 1 && d.State() == pb.DeliveryState_DELIVERY_STATE_DELIVERED
		})
	}, time.Minute, 20*time.Millisecond)
}

func running(t *testing.T, store packed.Store) *fixture {
	r := start(t, store, t.TempDir())
	r.addAudit()
	r.deliver("acme", 10)
	r.awaitComplete()
	return r
}

func TestRedisComesBackEmptyOrOld(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	r := running(t, onRedis(t, server.URL()))
	server.Restart()
	r.awaitComplete()

	require.NoError(t, server.Client().Save(t.Context()).Err())
	r.deliver("acme", 10)
	r.awaitComplete()
	server.Restart()
	r.awaitComplete()
}

func TestIndexingContinuesThroughAFailover(t *testing.T) {
	t.Parallel()
	watched := redistest.StartSentinel(t)
	r := running(t, onRedis(t, watched.URL))
	r.deliver("acme", 10)
	watched.Master.Stop()
	r.deliver("acme", 10)
	r.awaitComplete()
}

func TestOneNodeOfAClusterLosesItsData(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t)
	r := running(t, onRedis(t, cluster.URL))
	r.addAudit()
	for _, node := range cluster.Nodes {
		for _, tenant := range []string{"a", "b", "c", "d", "e", "f"} {
			r.deliver(tenant, 2)
		}
		r.awaitComplete()
		require.NoError(t, node.Client().FlushAll(t.Context()).Err())
		r.awaitComplete()
	}
}

func TestTheFileIsDeleted(t *testing.T) {
	t.Parallel()
	store, path := onSQLite(t)
	r := running(t, store)
	require.NoError(t, os.Remove(path))
	r.awaitComplete()
	require.FileExists(t, path)
}

func TestADamagedHistoryIsRebuilt(t *testing.T) {
	t.Parallel()
	store, _ := onSQLite(t)
	r := running(t, store)
	require.Eventually(t, func() bool {
		head, err := store.Head(t.Context(), 0)
		junk := []packed.Block{{Last: "\xfe", Data: []byte("junk")}}
		return err == nil && store.Write(t.Context(), 0,
			packed.Change{OldHead: head, Head: head, Clear: true, Blocks: junk}) == nil
	}, time.Minute, 20*time.Millisecond)
	r.awaitComplete()
}

func TestEitherOfTwoAuditsTakesOver(t *testing.T) {
	t.Parallel()
	r := start(t, onRedis(t, redistest.Start(t).URL()), t.TempDir())
	stopOlder := r.addAudit()
	for range 3 {
		stopNewer := r.addAudit()
		r.deliver("acme", 20)
		stopOlder()
		r.deliver("acme", 5)
		r.awaitComplete()
		stopOlder = stopNewer
	}
	buckets, err := r.history.Buckets(t.Context(), history.Scope{}, time.Now().Add(-retention))
	require.NoError(t, err)
	var all history.Totals
	for _, bucket := range buckets {
		all = all.Plus(bucket.Totals)
	}
	require.EqualValues(t, 75, all.Count, "no attempt is counted twice")
}

func TestStreamsThatAreRecreated(t *testing.T) {
	t.Parallel()
	store, _ := onSQLite(t)
	running(t, store).stop()
	r := start(t, store, t.TempDir())
	r.deliver("acme", 15)
	r.addAudit()
	r.awaitComplete()
}

func TestStreamsThatAreRestoredFromABackup(t *testing.T) {
	t.Parallel()
	for name, since := range map[string]int{"and are behind the history": 2, "and have overtaken it again": 15} {
		t.Run(name, func(t *testing.T) {
			store, _ := onSQLite(t)
			dir, backup := t.TempDir(), t.TempDir()
			r := start(t, store, dir)
			r.deliver("acme", 5)
			r.stop()
			require.NoError(t, os.CopyFS(backup, os.DirFS(dir)))
			saved := r.want

			r = start(t, store, dir)
			r.want = slices.Clone(saved)
			r.addAudit()
			r.deliver("acme", 10)
			r.awaitComplete()
			r.stop()

			r = start(t, store, backup)
			r.want = saved
			r.deliver("acme", since)
			r.addAudit()
			r.awaitComplete()
		})
	}
}

func TestAMessageThatCannotBeDecodedBlocksNothing(t *testing.T) {
	t.Parallel()
	store, _ := onSQLite(t)
	r := running(t, store)
	wrongKey := eventlog.New(r.broker, func(context.Context, id.UID) (*seal.Key, error) {
		return seal.NewKey(seal.Random())
	})
	require.NoError(t, wrongKey.Record(t.Context(), r.tenant("acme"), &storedpb.Record{Time: 1}))
	r.deliver("acme", 1)
	r.awaitComplete()
	backlog, err := queue.New(r.broker, r.log).Backlog(t.Context())
	require.NoError(t, err)
	require.EqualValues(t, 1, backlog.SetAside)
}

func TestDeletedTenantIsErasedAndItsPurgedMessagesAreSkipped(t *testing.T) {
	t.Parallel()
	store, path := onSQLite(t)
	r := running(t, store)
	kept := r.want
	r.deliver("globex", 10)
	r.awaitComplete()
	require.NoError(t, r.registry.DeleteTenant(t.Context(), r.tenant("globex")))
	require.NoError(t, r.registry.Sweep(t.Context()))
	r.want = kept
	r.awaitComplete()

	require.NoError(t, os.Remove(path)) // The streams now end in purged sequences, which no reader receives.
	r.awaitComplete()
}
