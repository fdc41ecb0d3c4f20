// Package redis keeps the history's blocks in Redis: single, Sentinel or Cluster.
//
// A part is one sorted set, ordered by its members' bytes. Its head is a member too, so whatever takes the blocks away
// or turns them back (eviction, a flush, a failover, an old snapshot) does the same to the position.
package redis

import (
	"context"
	"fmt"

	"github.com/redis/go-redis/v9"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/packed"
)

// clusterParts is how many hash slots a Cluster spreads the tenants over.
const clusterParts = 16

// The head's member is a zero byte and the head. A block's is its Last, its data, and the length of its Last.
const headMark, afterHead = "\x00", "\x01"

// writeScript takes the old and the new head, whether to clear, and for each block two bounds and its new member.
// The first write decides whether a full Redis lets a script run, so removals come first: pruning then still works.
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

// A Store is a packed.Store.
type Store struct {
	client redis.UniversalClient
	keys   []string // Of each part.
	write  *redis.Script
}

// New is the store behind client, which stays the caller's to close.
func New(client redis.UniversalClient) *Store {
	parts := 1
	if _, ok := client.(*redis.ClusterClient); ok {
		parts = clusterParts
	}
	s := &Store{client: client, write: redis.NewScript(writeScript)}
	for part := range parts {
		s.keys = append(s.keys, fmt.Sprintf("ringback:history:v%d:{%d/%d}", history.Format, part+1, parts))
	}
	return s
}

// Parts implements packed.Store.
func (s *Store) Parts() int { return len(s.keys) }

// Head implements packed.Store.
func (s *Store) Head(ctx context.Context, part int) (string, error) {
	members, err := s.client.ZRangeArgs(ctx, redis.ZRangeArgs{
		Key: s.keys[part], ByLex: true, Start: "[" + headMark, Stop: "(" + afterHead,
	}).Result()
	if len(members) == 0 {
		return "", wrap(err)
	}
	return members[0][len(headMark):], nil
}

// Read implements packed.Store.
func (s *Store) Read(ctx context.Context, part int, ranges []packed.Range) ([][]packed.Block, error) {
	pipe := s.client.TxPipeline()
	answers := make([]*redis.StringSliceCmd, len(ranges))
	for i, r := range ranges {
		command, first, last := "ZRANGEBYLEX", "["+r.From, "("+r.Until
		if r.Back {
			command, first, last = "ZREVRANGEBYLEX", last, first
		}
		answers[i] = redis.NewStringSliceCmd(ctx, command, s.keys[part], first, last, "LIMIT", 0, r.Limit)
		answers[i].SetFirstKeyPos(1)
		_ = pipe.Process(ctx, answers[i]) // It only queues.
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, wrap(err)
	}

	found := make([][]packed.Block, len(ranges))
	for i, answer := range answers {
		for _, member := range answer.Val() {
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
func (s *Store) Write(ctx context.Context, part int, change packed.Change) error {
	args := append(make([]any, 0, 3+3*len(change.Blocks)), headMark+change.Was, headMark+change.Head, change.Clear)
	for _, block := range change.Blocks {
		member := ""
		if len(block.Data) > 0 {
			member = block.Last + string(block.Data) + string([]byte{byte(len(block.Last))})
		}
		args = append(args, "["+block.Last, "("+packed.Next(block.Last), member)
	}
	written, err := s.write.Run(ctx, s.client, s.keys[part:part+1], args...).Bool()
	if err == nil && !written {
		return packed.ErrConflict
	}
	return wrap(err)
}

// Scrub does nothing: Redis's snapshots and its append-only file are the operator's.
func (s *Store) Scrub(context.Context) error { return nil }

func wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("redis: %w", err)
}
