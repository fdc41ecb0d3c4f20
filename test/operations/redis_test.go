package operations

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	master := harness.NewRedis(t, "--repl-diskless-sync-delay", "0")
	master.Start(t)
	replica := harness.NewRedis(t, "--replicaof", "127.0.0.1", harness.Port(master.Addr))
	replica.Start(t)
	awaitReply(t, replica, "master_link_status:up", "INFO", "replication")

	sentinel := harness.NewRedis(t)
	sentinel.Args = []string{harness.WriteFile(t, "sentinel.conf", fmt.Sprintf(`bind 127.0.0.1
		port %s
		sentinel monitor main 127.0.0.1 %s 1
		sentinel down-after-milliseconds main 3000
		sentinel failover-timeout main 5000`, harness.Port(sentinel.Addr), harness.Port(master.Addr))), "--sentinel"}
	sentinel.Start(t)
	awaitReply(t, sentinel, "master-link-status ok", "SENTINEL", "REPLICAS", "main")

	sys := harness.Up(t, harness.Set("redis-url", "redis+sentinel://"+sentinel.Addr+"/main"))
	requireSurvivesOutage(t, sys, func() { master.Kill(t) },
		func() { awaitReply(t, replica, "role:master", "INFO", "replication") })
}

func TestRedisClusterLosesANode(t *testing.T) {
	t.Parallel()
	const slots = 16384
	var nodes []*harness.Process
	var addrs, buses []string
	for i := range 3 {
		bus := harness.Port(harness.Addr(t))
		node := harness.NewRedis(t, "--cluster-enabled", "yes", "--cluster-port", bus)
		node.Start(t)
		node.Do(t, fmt.Sprintf("CLUSTER ADDSLOTSRANGE %d %d", i*slots/3, (i+1)*slots/3-1))
		for j, earlier := range nodes {
			node.Do(t, "CLUSTER MEET 127.0.0.1 "+harness.Port(earlier.Addr)+" "+buses[j])
		}
		nodes, addrs, buses = append(nodes, node), append(addrs, node.Addr), append(buses, bus)
	}
	for _, node := range nodes {
		awaitReply(t, node, "cluster_state:ok", "CLUSTER", "INFO")
	}

	sys := harness.Up(t, harness.Set("redis-url", "redis+cluster://"+strings.Join(addrs, ",")))
	requireSurvivesOutage(t, sys, func() { nodes[1].Kill(t) }, func() { nodes[1].Start(t) })
	for _, node := range nodes {
		require.NotEqual(t, ":0", node.Do(t, "DBSIZE"), "every node has its share")
	}
}

// requireSurvivesOutage delivers before, during and after an outage. It then requires that the history is complete and
// that limits are shared again.
func requireSurvivesOutage(t *testing.T, sys *harness.System, lose, regain func()) {
	const each = 3
	receiver := harness.NewReceiver(t, harness.Slow(10*time.Millisecond, harness.Status(200)))
	var tenants []*harness.Tenant
	for range 8 { // Redis Cluster distributes the keys by tenant.
		tenant := sys.Tenant(t)
		tenant.Endpoint(&pb.Endpoint{
			Url: receiver.URL, Policy: &pb.Policy{MaxInFlight: new(int32(2)), RatePerSecond: new(100.0)},
		})
		tenants = append(tenants, tenant)
	}
	sent := 0
	deliver := func() {
		sent += each
		for _, tenant := range tenants {
			tenant.SendMany("a", each)
		}
		receiver.Await(sent * len(tenants))
	}
	requireWhole := func() {
		for _, tenant := range tenants {
			tenant.AwaitCount(harness.Delivered, sent)
		}
		harness.Await(t, func() bool { return sys.Metric(t, "ringback_limiter_degraded") == 0 },
			"limits are not shared")
	}

	deliver()
	requireWhole()
	lose()
	deliver()
	regain()
	requireWhole()
	deliver()
	requireWhole()
	require.Equal(t, sent*len(tenants), receiver.Count())
	require.NotContains(t, sys.Log(), "CROSSSLOT")
}

// awaitReply repeats a Redis command until its reply contains text.
func awaitReply(t *testing.T, server *harness.Process, text string, command ...any) {
	t.Helper()
	client := redis.NewClient(&redis.Options{Addr: server.Addr, Protocol: 2})
	defer client.Close()
	harness.Eventually(t, func() error {
		reply, err := client.Do(t.Context(), command...).Result()
		if err == nil && !strings.Contains(fmt.Sprint(reply), text) {
			return fmt.Errorf("%v gives %v", command, reply)
		}
		return err
	})
}
