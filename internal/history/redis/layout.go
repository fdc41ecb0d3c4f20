package redis

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"sort"
	"strconv"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

const (
	// maxSegmentBlocks is the number of blocks above which a segment is split. That many take about 35 MB, which is far
	// below the 256 MB that Amazon ElastiCache can migrate, and they can be copied without a long pause.
	maxSegmentBlocks = 16384
	// maxSegments is the most segments that a shard can have. One command can name them all and stay within the 3,999
	// arguments that ElastiCache Serverless allows.
	maxSegments = 3900
	// afterAll sorts after the Last of every block.
	afterAll = "\xff"
)

// The fields of a shard's root.
const headField, versionField, segmentsField = "head", "version", "segments"

// A segment is a sorted set with the blocks whose Last is below Until, and not below the previous segment's Until. It
// also has the member "\x00", so that it exists even when it has no blocks.
type segment struct {
	ID    int    `json:"id"`
	Until []byte `json:"until"`
}

// A layout lists the segments of a shard in order. It is never modified.
type layout struct {
	version  string // A random value, or "" if the shard does not exist.
	segments []segment
}

func newLayout(segments []segment) *layout { return &layout{rand.Text(), segments} }

func firstSegments() []segment { return []segment{{0, []byte(afterAll)}} }

func (l *layout) encode() []byte {
	data, _ := json.Marshal(l.segments) // Numbers and bytes can always be encoded.
	return data
}

// find returns the index of the segment in which a block with the given Last belongs.
func (l *layout) find(last string) int {
	return sort.Search(len(l.segments)-1, func(i int) bool { return last < string(l.segments[i].Until) })
}

// unusedID returns an id that no segment has, or false if there is none.
func (l *layout) unusedID() (int, bool) {
	used := make([]bool, maxSegments)
	for _, s := range l.segments {
		used[s.ID] = true
	}
	id := slices.Index(used, false)
	return id, id >= 0
}

// A shard caches its layout. Every operation checks the layout's version in Redis, and starts again if it has changed.
type shard struct {
	client    redis.UniversalClient
	prefix    string
	maxBlocks int64
	layout    atomic.Pointer[layout]

	writeScript, splitScript, mergeScript *redis.Script
}

func newShard(client redis.UniversalClient, prefix string, maxBlocks int64) *shard {
	s := &shard{
		client: client, prefix: prefix, maxBlocks: maxBlocks, writeScript: redis.NewScript(writeLua),
		splitScript: redis.NewScript(splitLua), mergeScript: redis.NewScript(mergeLua),
	}
	s.layout.Store(&layout{segments: firstSegments()})
	return s
}

func (s *shard) root() string      { return s.prefix + ":root" }
func (s *shard) key(id int) string { return s.prefix + ":" + strconv.Itoa(id) }

// reload reads the layout. A damaged one becomes a layout without segments that exist, so that the shard is rebuilt.
func (s *shard) reload(ctx context.Context) error {
	fields, err := s.client.HMGet(ctx, s.root(), versionField, segmentsField).Result()
	if err != nil {
		return err
	}
	l := &layout{}
	l.version, _ = fields[0].(string)
	encoded, _ := fields[1].(string)
	invalid := func(s segment) bool { return s.ID < 0 || s.ID >= maxSegments }
	err = json.Unmarshal([]byte(encoded), &l.segments)
	if err != nil || len(l.segments) == 0 || slices.ContainsFunc(l.segments, invalid) {
		l.segments = []segment{{maxSegments, []byte(afterAll)}}
	}
	s.layout.Store(l)
	return nil
}

// errOutdated means that the cached layout is no longer the shard's.
var errOutdated = errors.New("the layout has changed")

// withLayout calls operation with the cached layout, and again with a fresh one for as long as it returns errOutdated.
func (s *shard) withLayout(ctx context.Context, operation func(*layout) error) error {
	for {
		if err := operation(s.layout.Load()); !errors.Is(err, errOutdated) {
			return err
		}
		if err := s.reload(ctx); err != nil {
			return err
		}
	}
}
