package redis

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/redis/go-redis/v9"

	"github.com/ringback-dev/ringback/internal/history/packed"
)

// snapshot runs the commands that are queued in pipe as one transaction, and returns the head at that moment. It
// returns errOutdated if l is not the layout then, and errEvicted if one of the keys is missing.
func (s *shard) snapshot(ctx context.Context, pipe redis.Pipeliner, l *layout, keys []string) (string, error) {
	root := pipe.HMGet(ctx, s.root(), versionField, headField)
	existing := pipe.Exists(ctx, keys...)
	_, err := pipe.Exec(ctx)
	if redis.IsExecAbortError(err) {
		// That error names no cause. The rejected commands have it, such as that Redis is over its maxmemory.
		err = cmp.Or(root.Err(), existing.Err(), err)
	}
	if err != nil {
		return "", err
	}
	version, _ := root.Val()[0].(string)
	head, _ := root.Val()[1].(string)
	switch {
	case version != l.version:
		return "", errOutdated
	case version != "" && existing.Val() < int64(len(keys)):
		return head, errEvicted
	}
	return head, nil
}

func (s *shard) head(ctx context.Context) (head string, err error) {
	err = s.withLayout(ctx, func(l *layout) error {
		keys := make([]string, len(l.segments))
		for i, segment := range l.segments {
			keys[i] = s.key(segment.ID)
		}
		head, err = s.snapshot(ctx, s.client.TxPipeline(), l, keys)
		return err
	})
	if errors.Is(err, errEvicted) {
		return damagedPrefix + head, nil
	}
	return head, err
}

// read returns the blocks of each range. Most ranges reach their limit in the first segment, so it begins with that
// one. If any range needs more segments, it reads everything again, so that all blocks come from one snapshot.
func (s *shard) read(ctx context.Context, ranges []packed.Range) (found [][]packed.Block, err error) {
	if len(ranges) == 0 {
		return nil, nil
	}
	widths := slices.Repeat([]int{1}, len(ranges))
	err = s.withLayout(ctx, func(l *layout) error {
		if l.version == "" { // Segments that have outlived an evicted root must not be read.
			found = make([][]packed.Block, len(ranges))
			_, err := s.snapshot(ctx, s.client.TxPipeline(), l, []string{s.root()})
			return err
		}
		for again := true; again; {
			found, err = s.readSegments(ctx, l, ranges, widths)
			if err != nil {
				return err
			}
			again = false
			for i, r := range ranges {
				if len(found[i]) < r.Limit && widths[i] < len(l.overlapping(r)) {
					widths[i], again = 2*widths[i], true
				}
			}
		}
		return nil
	})
	return found, err
}

// overlapping returns the segments that can hold blocks of r, in ascending order. There is at least one.
func (l *layout) overlapping(r packed.Range) []segment {
	first := l.find(r.From)
	return l.segments[first : max(l.find(r.Until), first)+1]
}

// readSegments reads each range from as many of its segments as its width says.
func (s *shard) readSegments(
	ctx context.Context, l *layout, ranges []packed.Range, widths []int,
) ([][]packed.Block, error) {
	pipe, keys := s.client.TxPipeline(), map[string]bool{}
	replies := make([][]*redis.StringSliceCmd, len(ranges))
	for i, r := range ranges {
		segments := l.overlapping(r)
		for n := range min(widths[i], len(segments)) {
			command, first, last, from := "ZRANGEBYLEX", "["+r.From, "("+r.Until, segments[n]
			if r.Reverse {
				command, first, last, from = "ZREVRANGEBYLEX", last, first, segments[len(segments)-1-n]
			}
			key := s.key(from.ID)
			reply := redis.NewStringSliceCmd(ctx, command, key, first, last, "LIMIT", 0, r.Limit)
			reply.SetFirstKeyPos(1)
			_ = pipe.Process(ctx, reply) // This only queues the command. Exec returns any error.
			replies[i], keys[key] = append(replies[i], reply), true
		}
	}
	if _, err := s.snapshot(ctx, pipe, l, slices.Collect(maps.Keys(keys))); err != nil {
		return nil, err
	}

	found := make([][]packed.Block, len(ranges))
	for i, r := range ranges {
		for _, reply := range replies[i] {
			members := reply.Val()
			for _, member := range members[:min(len(members), r.Limit-len(found[i]))] {
				block, ok := decodeBlock(member)
				if !ok || block.Last < r.From {
					return nil, packed.ErrDamaged
				}
				found[i] = append(found[i], block)
			}
		}
	}
	return found, nil
}

// encodeBlock returns a block's member of a sorted set: its Last, its data, and one byte with the length of its Last.
func encodeBlock(block packed.Block) string {
	return block.Last + string(block.Data) + string([]byte{byte(len(block.Last))})
}

func decodeBlock(member string) (packed.Block, bool) {
	end := len(member) - 1
	if end < 0 || int(member[end]) > end {
		return packed.Block{}, false
	}
	size := int(member[end])
	return packed.Block{Last: member[:size], Data: []byte(member[size:end])}, true
}
