package redis

import (
	"context"
	"fmt"
	"slices"

	"github.com/redis/go-redis/v9"

	"github.com/ringback-dev/ringback/internal/history/packed"
)

// splitLua and mergeLua take the root and two adjacent segments as keys. Their arguments are the layout's version, the
// new version, the new segments, and one of their own. They return 1 if they have changed the layout. They do nothing
// if a segment has been evicted, because that would hide the loss.
const (
	// splitLua moves the members from a bound onwards to the second segment, which is new. It copies them all and
	// then trims both segments, because ZRANGESTORE needs Redis 6.2.
	splitLua = `
if redis.call('HGET', KEYS[1], 'version') ~= ARGV[1] or redis.call('EXISTS', KEYS[2]) == 0 then return 0 end
redis.call('ZUNIONSTORE', KEYS[3], 1, KEYS[2])
redis.call('ZREMRANGEBYLEX', KEYS[3], '(\0', '(' .. ARGV[4])
redis.call('ZREMRANGEBYLEX', KEYS[2], '[' .. ARGV[4], '+')
redis.call('HSET', KEYS[1], 'version', ARGV[2], 'segments', ARGV[3])
return 1`
	// mergeLua moves the second segment into the first, unless together they exceed a number of members.
	mergeLua = `
local first, second = redis.call('ZCARD', KEYS[2]), redis.call('ZCARD', KEYS[3])
if redis.call('HGET', KEYS[1], 'version') ~= ARGV[1] or first == 0 or second == 0 then return 0 end
if first + second > tonumber(ARGV[4]) then return 0 end
redis.call('ZUNIONSTORE', KEYS[2], 2, KEYS[2], KEYS[3])
redis.call('UNLINK', KEYS[3])
redis.call('HSET', KEYS[1], 'version', ARGV[2], 'segments', ARGV[3])
return 1`
)

// rebalance splits the segments that a write has made too large, and merges those that it has made small. Whatever it
// cannot do because Redis is full or another process has changed the layout is left to a later write.
func (s *shard) rebalance(ctx context.Context, segments []touched, sizes []int64) error {
	for i, segment := range segments {
		var err error
		if sizes[i] > s.maxBlocks {
			err = s.split(ctx, segment.id, sizes[i])
		} else if segment.deletes && sizes[i] <= s.maxBlocks/4 {
			err = s.merge(ctx, segment.id)
		}
		if err != nil && !redis.IsOOMError(err) {
			return fmt.Errorf("rebalance the segments: %w", err)
		}
	}
	return nil
}

func (l *layout) index(id int) int {
	return slices.IndexFunc(l.segments, func(s segment) bool { return s.ID == id })
}

// split halves a segment of the given size until no part is too large.
func (s *shard) split(ctx context.Context, id int, size int64) error {
	l := s.layout.Load()
	i := l.index(id)
	if size <= s.maxBlocks || i < 0 {
		return nil
	}
	newID, ok := l.unusedID()
	if !ok {
		return nil
	}
	middle, err := s.client.ZRange(ctx, s.key(id), size/2, size/2+1).Result()
	if err != nil || len(middle) < 2 {
		return err
	}
	block, ok := decodeBlock(middle[0])
	if !ok {
		return packed.ErrDamaged
	}
	// With the bound right after a block, the search for the block of any key ends in the segment in which it begins.
	bound := packed.Next(block.Last)
	segments := slices.Insert(slices.Clone(l.segments), i, segment{id, []byte(bound)})
	segments[i+1].ID = newID
	changed, err := s.changeLayout(ctx, s.splitScript, l, segments, id, newID, bound)
	if !changed {
		return err
	}
	if err := s.split(ctx, id, size/2+1); err != nil {
		return err
	}
	return s.split(ctx, newID, size-size/2)
}

// merge joins a segment with one of its neighbours, if the result is at most half full.
func (s *shard) merge(ctx context.Context, id int) error {
	l := s.layout.Load()
	at := l.index(id)
	for i := max(at-1, 0); i <= at && i+1 < len(l.segments); i++ {
		first, second := l.segments[i], l.segments[i+1]
		segments := slices.Replace(slices.Clone(l.segments), i, i+2, segment{first.ID, second.Until})
		changed, err := s.changeLayout(ctx, s.mergeScript, l, segments, first.ID, second.ID, s.maxBlocks/2)
		if changed || err != nil {
			return err
		}
	}
	return nil
}

// changeLayout runs splitLua or mergeLua on two segments, and reports whether it has replaced the layout.
func (s *shard) changeLayout(
	ctx context.Context, script *redis.Script, old *layout, segments []segment, first, second int, argument any,
) (bool, error) {
	next := newLayout(segments)
	changed, err := script.Run(ctx, s.client, []string{s.root(), s.key(first), s.key(second)},
		old.version, next.version, next.encode(), argument).Bool()
	if changed {
		s.layout.Store(next)
	}
	return changed, err
}
