package packed

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestRewriteAgreesWithAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	want, block := map[string][]byte{}, Block{Last: end}
	for range 200 {
		changes := map[string][]byte{}
		for range random.IntN(40) {
			key := string([]byte{'k', byte(random.IntN(4)), byte(random.IntN(50))})
			changes[key] = nil
			if random.IntN(3) > 0 {
				changes[key] = make([]byte, random.IntN(1<<random.IntN(13)))
			}
		}
		maps.Copy(want, changes)
		maps.DeleteFunc(want, func(_ string, value []byte) bool { return value == nil })

		var edits []edit
		for _, key := range slices.Sorted(maps.Keys(changes)) {
			edits = append(edits, edit{Entry: Entry{key, changes[key]}})
		}
		blocks, err := rewrite(block, edits)
		require.NoError(t, err)
		require.Equal(t, end, blocks[len(blocks)-1].Last)
		got, below := map[string][]byte{}, ""
		block.Data = nil
		for _, b := range blocks {
			entries, err := appendWithin(nil, b, Span{below, Next(b.Last)})
			require.NoError(t, err)
			require.True(t, len(b.Data) <= blockSize+4 || len(entries) == 1, "only one large entry makes a large block")
			for _, entry := range entries {
				got[entry.Key] = entry.Value
			}
			block.Data, below = append(block.Data, b.Data...), Next(b.Last)
		}
		require.Equal(t, want, got)
	}
}

func FuzzBlock(f *testing.F) {
	f.Add([]byte("\x00\x02\x01kav\x01\x01\x00b"))
	f.Add([]byte("\x00\x01\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01k"))
	f.Fuzz(func(t *testing.T, data []byte) {
		block := Block{end, data}
		_, readErr := appendWithin(nil, block, Span{"", "\xff\xff\xff"})
		if _, err := rewrite(block, []edit{{Entry: Entry{Key: "kb"}}}); readErr != nil {
			require.ErrorIs(t, err, ErrDamaged)
		}
	})
}
