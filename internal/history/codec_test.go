package history

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

func FuzzDecodeSmallValues(f *testing.F) {
	f.Add([]byte(newHead(Position{Epoch: "e", Events: Checkpoint{1, 2}}, build{}).raw))
	f.Add(eventRow{Event{Owner: 5, Seq: 6, Erased: true}, []term{typeTerm("t")}}.encode())
	f.Fuzz(func(t *testing.T, value []byte) {
		position := decodeHead(string(value)).Position
		require.Equal(t, position, decodeHead(newHead(position, build{}).raw).Position)
		if event, err := decodeEvent(id.ID{}, value); err == nil {
			again, _ := decodeEvent(id.ID{}, event.encode())
			require.Equal(t, event, again)
		}
		if totals, err := decodeTotals(value); err == nil {
			again, _ := decodeTotals(totals.encode())
			require.Equal(t, totals, again)
		}
		if attempt, err := decodeAttempt(packed.Entry{Value: value}); err == nil {
			again, _ := decodeAttempt(packed.Entry{Value: attempt.encode(nil)})
			require.Equal(t, attempt, again)
		}
		if m, ok := decodeFingerprint(value); ok {
			require.Equal(t, value, m.encode()[:len(value)])
		}
	})
}
