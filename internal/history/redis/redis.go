// Package redis stores the history's blocks in Redis: a single server, Sentinel or Cluster. It is used if a Redis URL
// is configured and a PostgreSQL URL is not, and lets several audit and query processes share one history.
//
// A shard consists of segments and a root. Each segment is a sorted set that holds one range of the blocks in
// lexicographic order. Segments are split as they grow, because managed Redis services cannot move large keys between
// nodes. The root is a hash with the shard's head and the list of its segments. All keys of a shard are in one hash
// slot and change together, so a failover or an old snapshot rolls back the stream position with the blocks, and the
// missing data is applied again. Eviction removes single keys, so every operation checks that the keys it needs still
// exist.
package redis

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/packed"
)

// clusterShards is the number of shards, and so of hash slots, over which tenants are spread in a Cluster.
const clusterShards = 16

// olderFormatTTL is how long the history of an earlier format is kept after an upgrade.
const olderFormatTTL = 24 * time.Hour

// damagedPrefix is put before the head of a shard that has lost a segment. Package history cannot decode such a head,
// so it treats the shard as empty and rebuilds it.
const damagedPrefix = "\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff"

var errEvicted = fmt.Errorf("%w: Redis has lost one of its keys, as it does unless maxmemory-policy is noeviction",
	packed.ErrDamaged)

// Store implements packed.Store on Redis.
type Store struct {
	client redis.UniversalClient
	shards []*shard
	older  []string // The keys that earlier formats used.
}

// New returns a Store that uses client. The caller remains responsible for closing the client.
func New(client redis.UniversalClient) *Store { return newStore(client, maxSegmentBlocks) }

func newStore(client redis.UniversalClient, maxBlocks int64) *Store {
	shards := 1
	if _, ok := client.(*redis.ClusterClient); ok {
		shards = clusterShards
	}
	s := &Store{client: client}
	for n := range shards {
		key := func(format int) string { return fmt.Sprintf("ringback:history:v%d:{%d/%d}", format, n+1, shards) }
		s.shards = append(s.shards, newShard(client, key(history.Format), maxBlocks))
		for format := 1; format < history.Format; format++ {
			s.older = append(s.older, key(format))
		}
	}
	return s
}

// Shards implements packed.Store.
func (s *Store) Shards() int { return len(s.shards) }

// Head implements packed.Store.
func (s *Store) Head(ctx context.Context, shard int) (string, error) {
	head, err := s.shards[shard].head(ctx)
	return head, wrap(err)
}

// Read implements packed.Store.
func (s *Store) Read(ctx context.Context, shard int, ranges []packed.Range) ([][]packed.Block, error) {
	found, err := s.shards[shard].read(ctx, ranges)
	return found, wrap(err)
}

// Write implements packed.Store.
func (s *Store) Write(ctx context.Context, shard int, change packed.Change) error {
	if change.Clear {
		change.OldHead = strings.TrimPrefix(change.OldHead, damagedPrefix)
	}
	if change.Clear && shard == 0 {
		// A rebuild starts, as it does after an upgrade. Services of the earlier release may still read their history.
		if err := s.expireOlderFormats(ctx, olderFormatTTL); err != nil {
			return err
		}
	}
	return wrap(s.shards[shard].write(ctx, change))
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

// EvictionPolicy returns Redis's maxmemory-policy if that can evict the history, and otherwise "". It also returns ""
// if Redis does not say. In a Cluster it asks one node.
func (s *Store) EvictionPolicy(ctx context.Context) string {
	for line := range strings.Lines(s.client.Info(ctx, "memory").Val()) {
		// The volatile policies evict only keys that have an expiry time.
		if policy, ok := strings.CutPrefix(line, "maxmemory_policy:"); ok && strings.HasPrefix(policy, "allkeys") {
			return strings.TrimSpace(policy)
		}
	}
	return ""
}

func wrap(err error) error {
	if err == nil || errors.Is(err, packed.ErrConflict) {
		return err
	}
	return fmt.Errorf("redis: %w", err)
}
