package operations

import (
	"crypto/rand"
	"fmt"
	"strings"
	"testing"

	goredis "github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestEvictionNeverYieldsAPartialList(t *testing.T) {
	t.Parallel()
	redis := harness.NewRedis(t, "--maxmemory-policy", "allkeys-lru")
	redis.Start(t)
	sys := harness.Up(t, harness.Set("redis-url", "redis://"+redis.Addr))
	sys.Process(harness.Audit).AwaitLog(t, "set maxmemory-policy to noeviction")
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	tenant.SendMany("a", 20)
	tenant.AwaitCount(harness.Delivered, 20)
	list := func() (*pb.ListDeliveriesResponse, error) {
		return tenant.API.ListDeliveries(t.Context(), &pb.ListDeliveriesRequest{TenantId: tenant.ID})
	}

	// Whichever key is lost, the next list waits for the rebuild.
	for _, key := range []string{"0", "root"} {
		require.Equal(t, ":1", redis.Do(t, "DEL ringback:history:v2:{1/1}:"+key))
		harness.Await(t, func() bool {
			response, err := list()
			require.True(t, err != nil || len(response.GetDeliveries()) == 20, "a partial list: %v", response)
			return err == nil
		}, "the history is not rebuilt")
	}

	redis.Do(t, "CONFIG SET maxmemory 1")
	harness.Await(t, func() bool { return redis.Do(t, "EXISTS ringback:history:v2:{1/1}:root") == ":0" },
		"Redis does not evict the history")
	_, err := list()
	harness.RequireCode(t, err, codes.Unavailable)

	redis.Do(t, "CONFIG SET maxmemory 0")
	tenant.AwaitCount(harness.Delivered, 20)

	// The default policy of most managed services cannot evict the history, so Redis rejects the new rows instead.
	redis.Do(t, "CONFIG SET maxmemory-policy volatile-lru maxmemory 1")
	tenant.SendMany("a", 5)
	// Redis 7.0 rejects the reads as well. Later versions serve them, so lists fail once the permitted lag has passed.
	harness.Await(t, func() bool {
		_, err = list()
		return err != nil
	}, "lists keep missing the new rows")
	harness.RequireCode(t, err, codes.Unavailable)
	status, err := sys.Status(t)
	require.NoError(t, err)
	require.Contains(t, strings.Join(status.GetProblems(), " "), "maxmemory")

	redis.Do(t, "CONFIG SET maxmemory 0")
	tenant.AwaitCount(harness.Delivered, 25)
}

func TestRedisCommandsFitTheLimitOfManagedServices(t *testing.T) {
	t.Parallel()
	const maxArguments, events = 3999, 3000
	redis := harness.NewRedis(t, "--slowlog-log-slower-than", "0", "--slowlog-max-len", "1000000")
	redis.Start(t)
	sys := harness.Up(t, harness.Set("redis-url", "redis://"+redis.Addr))
	tenant := sys.Tenant(t)
	for range events / 1000 {
		batch := &pb.PublishBatchRequest{TenantId: tenant.ID}
		for range 1000 {
			event := &pb.Event{Type: "a"}
			for range 50 {
				event.Subjects = append(event.Subjects, rand.Text())
			}
			batch.Events = append(batch.Events, event)
		}
		_, err := tenant.API.PublishBatch(t.Context(), batch)
		require.NoError(t, err)
	}
	redis.Do(t, "FLUSHALL") // A rebuild makes the largest writes.
	harness.Eventually(t, func() error {
		_, err := tenant.API.ListEvents(t.Context(), &pb.ListEventsRequest{TenantId: tenant.ID})
		return err
	})

	client := goredis.NewClient(&goredis.Options{Addr: redis.Addr, Protocol: 2})
	defer client.Close()
	commands, err := client.SlowLogGet(t.Context(), -1).Result()
	require.NoError(t, err)
	require.Greater(t, len(commands), 1000, "the log includes the commands that scripts run")
	for _, command := range commands {
		// The log replaces the end of a long command with a count.
		omitted := 0
		_, _ = fmt.Sscanf(command.Args[len(command.Args)-1], "... (%d more arguments)", &omitted)
		require.LessOrEqual(t, len(command.Args)+omitted, maxArguments, command.Args[0])
	}
}
