package redis

import (
	"context"
	"encoding/binary"
	"slices"

	"github.com/ringback-dev/ringback/internal/history/packed"
)

// writeLua applies a packed.Change. Its keys are the root and the segments that change. Its arguments are the old head,
// the new head, the layout's version, the edits and, to empty the shard first, the segments of a new layout. The edits
// are packed into one argument, because managed services limit the number of arguments. It returns one of the results
// below, followed by the size of each segment.
//
// When Redis is out of memory, a script's first write decides whether it may run, so deletions come first to keep
// pruning possible.
const writeLua = `
local root = redis.call('HMGET', KEYS[1], 'head', 'version')
if (root[1] or '') ~= ARGV[1] then return {1} end
local last = #KEYS
if ARGV[5] then
	redis.call('UNLINK', unpack(KEYS))
	redis.call('HSET', KEYS[1], 'version', ARGV[3], 'segments', ARGV[5])
	redis.call('ZADD', KEYS[2], 0, '\0')
	last = 2
elseif (root[2] or '') ~= ARGV[3] then
	return {2}
elseif last > 1 and redis.call('EXISTS', unpack(KEYS, 2)) < last - 1 then
	return {3}
end
local additions, at = {}, 1
while at <= #ARGV[4] do
	local key, from, to, member
	key, from, to, member, at = struct.unpack('>I4I4c0I4c0I4c0', ARGV[4], at)
	if member == '' then
		redis.call('ZREMRANGEBYLEX', KEYS[key], from, to)
	else
		additions[#additions + 1] = {KEYS[key], from, to, member}
	end
end
redis.call('HSET', KEYS[1], 'head', ARGV[2])
for _, edit in ipairs(additions) do
	redis.call('ZREMRANGEBYLEX', edit[1], edit[2], edit[3])
	redis.call('ZADD', edit[1], 0, edit[4])
end
local result = {0}
for i = 2, last do result[i] = redis.call('ZCARD', KEYS[i]) end
return result`

// The results of writeLua, other than 0 for success.
const resultConflict, resultOutdated, resultEvicted = 1, 2, 3

// touched describes a segment that a write changes.
type touched struct {
	id      int
	deletes bool // The write deletes some of its blocks.
}

func (s *shard) write(ctx context.Context, change packed.Change) error {
	// Without a head there is no root, but segments may have been left behind.
	empty := change.Clear || change.OldHead == ""
	return s.withLayout(ctx, func(l *layout) error {
		if empty {
			l = newLayout(firstSegments())
		}
		edits, segments := encodeEdits(l, change.Blocks)
		keys, args := []string{s.root()}, []any{change.OldHead, change.Head, l.version, edits}
		if empty {
			args = append(args, l.encode())
			for id := range maxSegments {
				keys = append(keys, s.key(id))
			}
		} else {
			for _, segment := range segments {
				keys = append(keys, s.key(segment.id))
			}
		}
		result, err := s.writeScript.Run(ctx, s.client, keys, args...).Int64Slice()
		if err != nil {
			return err
		}
		switch result[0] {
		case resultConflict:
			return packed.ErrConflict
		case resultOutdated:
			return errOutdated
		case resultEvicted:
			return errEvicted
		}
		s.layout.Store(l)
		return s.rebalance(ctx, segments, result[1:])
	})
}

// encodeEdits returns the edits for writeLua, and the segments that they refer to. Each edit consists of the position
// of its segment among the script's keys, the two bounds of the member to remove, and the member to add, if any.
func encodeEdits(l *layout, blocks []packed.Block) (edits []byte, segments []touched) {
	for _, block := range blocks {
		id := l.segments[l.find(block.Last)].ID
		i := slices.IndexFunc(segments, func(t touched) bool { return t.id == id })
		if i < 0 {
			i, segments = len(segments), append(segments, touched{id: id})
		}
		member := ""
		if len(block.Data) > 0 {
			member = encodeBlock(block)
		} else {
			segments[i].deletes = true
		}
		edits = binary.BigEndian.AppendUint32(edits, uint32(i+2)) // Lua counts from 1, and the root comes first.
		for _, field := range []string{"[" + block.Last, "(" + packed.Next(block.Last), member} {
			edits = append(binary.BigEndian.AppendUint32(edits, uint32(len(field))), field...)
		}
	}
	return edits, segments
}
