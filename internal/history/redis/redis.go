// Package redis stores the history's blocks in Redis: a single server, Sentinel or Cluster. It is used whenever a Redis
// URL is configured, and lets several audit and query processes share one history.
//
// Each shard is one sorted set in lexicographic order. The shard's head is a member of the same set, so anything that
// loses or rolls back the blocks (eviction, a flush, a failover, an old snapshot) does the same to the stream position,
// and the missing data is applied again.
package redis

import (
	"context"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/packed"
)

// clusterShards is the number of shards, and so of hash slots, over which tenants are spread in a Cluster.
const clusterShards = 16

// olderFormatTTL is how long the history of an earlier format is kept after an upgrade.
const olderFormatTTL = 24 * time.Hour

// The head is stored as the member headPrefix + head. A block is stored as its Last, its data, and one byte with the
// length of its Last.
const headPrefix, afterHead = "\x00", "\x01"

// writeScript applies a packed.Change. Its arguments are the old head, the new head, the clear flag, and for each block
// two range bounds and the new member. When Redis is out of memory, a script's first write decides whether it may run,
// so deletions come first to keep pruning possible.
const writeScript = `
local key = KEYS[1]
if (redis.call('ZRANGEBYLEX', key, '[\0', '(\1')[1] or '\0') ~= ARGV[1] then return 0 end
if ARGV[3] == '1' then redis.call('UNLINK', key) end
for i = 4, #ARGV, 3 do
	if ARGV[i+2] == '' then redis.call('ZREMRANGEBYLEX', key, ARGV[i], ARGV[i+1]) end
end
redis.call('ZADD', key, 0, ARGV[2])
redis.call('ZREM', key, ARGV[1])
for i = 4, #ARGV, 3 do
	if ARGV[i+2] ~= '' then
		redis.call('ZREMRANGEBYLEX', key, ARGV[i], ARGV[i+1])
		redis.call('ZADD', key, 0, ARGV[i+2])
	end
end
return 1`

// Store implements packed.Store on Redis.
type Store struct {
	client redis.UniversalClient
	keys   []string // The key of each shard's sorted set.
	older  []string // The keys that earlier formats used.
	write  *redis.Script
}

// New returns a Store that uses client. The caller remains responsible for closing the client.
func New(client redis.UniversalClient) *Store {
	shards := 1
	if _, ok := client.(*redis.ClusterClient); ok {
		shards = clusterShards
	}
	s := &Store{client: client, write: redis.NewScript(writeScript)}
	for shard := range shards {
		key := func(format int) string { return fmt.Sprintf("ringback:history:v%d:{%d/%d}", format, shard+1, shards) }
		s.keys = append(s.keys, key(history.Format))
		for format := 1; format < history.Format; format++ {
			s.older = append(s.older, key(format))
		}
	}
	return s
}

// Shards implements packed.Store.
func (s *Store) Shards() int { return len(s.keys) }

// Head implements packed.Store.
func (s *Store) Head(ctx context.Context, shard int) (string, error) {
	members, err := s.client.ZRangeArgs(ctx, redis.ZRangeArgs{
		Key: s.keys[shard], ByLex: true, Start: "[" + headPrefix, Stop: "(" + afterHead,
	}).Result()
	if len(members) == 0 {
		return "", wrap(err)
	}
	return members[0][len(headPrefix):], nil
}

// Read implements packed.Store.
func (s *Store) Read(ctx context.Context, shard int, ranges []packed.Range) ([][]packed.Block, error) {
	pipe := s.client.TxPipeline()
	replies := make([]*redis.StringSliceCmd, len(ranges))
	for i, r := range ranges {
		command, first, last := "ZRANGEBYLEX", "["+r.From, "("+r.Until
		if r.Reverse {
			command, first, last = "ZREVRANGEBYLEX", last, first
		}
		replies[i] = redis.NewStringSliceCmd(ctx, command, s.keys[shard], first, last, "LIMIT", 0, r.Limit)
		replies[i].SetFirstKeyPos(1)
		_ = pipe.Process(ctx, replies[i]) // This only queues the command. Exec returns any error.
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, wrap(err)
	}

	found := make([][]packed.Block, len(ranges))
	for i, reply := range replies {
		for _, member := range reply.Val() {
			end := len(member) - 1
			size := int(member[end])
			if size > end || member[:size] < ranges[i].From {
				return nil, packed.ErrDamaged
			}
			found[i] = append(found[i], packed.Block{Last: member[:size], Data: []byte(member[size:end])})
		}
	}
	return found, nil
}

// Write implements packed.Store.
func (s *Store) Write(ctx context.Context, shard int, change packed.Change) error {
	if change.Clear && shard == 0 {
		// A rebuild starts, as it does after an upgrade. Services of the earlier release may still read their history.
		if err := s.expireOlderFormats(ctx, olderFormatTTL); err != nil {
			return err
		}
	}
	args := append(make([]any, 0, 3+3*len(change.Blocks)), headPrefix+change.OldHead, headPrefix+change.Head, change.Clear)
	for _, block := range change.Blocks {
		member := ""
		if len(block.Data) > 0 {
			member = block.Last + string(block.Data) + string([]byte{byte(len(block.Last))})
		}
		args = append(args, "["+block.Last, "("+packed.Next(block.Last), member)
	}
	written, err := s.write.Run(ctx, s.client, s.keys[shard:shard+1], args...).Bool()
	if err == nil && !written {
		return packed.ErrConflict
	}
	return wrap(err)
}

// Scrub deletes the histories of earlier formats, which may still hold a deleted tenant's data. Redis's snapshots and
// append-only file are under the operator's control.
func (s *Store) Scrub(ctx context.Context) error { return s.expireOlderFormats(ctx, 0) }

func (s *Store) expireOlderFormats(ctx context.Context, ttl time.Duration) error {
	for _, key := range s.older {
		if err := s.client.Expire(ctx, key, ttl).Err(); err != nil {
			return wrap(err)
		}
	}
	return nil
}

func wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("redis: %w", err)
}
