package export

import (
	"encoding/csv"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// exported returns the cells of one message by their headings.
func exported[M proto.Message](t *testing.T, message M) map[string]string {
	var out strings.Builder
	require.NoError(t, CSV(&out, func(yield func(M, error) bool) { yield(message, nil) }))
	rows, err := csv.NewReader(strings.NewReader(out.String())).ReadAll()
	require.NoError(t, err)
	cells := map[string]string{}
	for i, heading := range rows[0] {
		cells[heading] = rows[1][i]
	}
	return cells
}

func TestFormulasStayText(t *testing.T) {
	for _, text := range []string{"=1+1", "+1", "-1", "@SUM(A1)", " \n=1", "\u200b=1", "\tx", "＝1"} {
		require.Equal(t, "'"+text, exported(t, &pb.Tenant{Name: text})["name"])
		require.Equal(t, "'"+text+", b", exported(t, &pb.Event{Subjects: []string{text, "b"}})["subjects"])
	}
	for _, text := range []string{"", "a=1", `a "b",` + "\n=c", "Åse"} {
		require.Equal(t, text, exported(t, &pb.Tenant{Name: text})["name"])
	}
}

func TestValuesAreFormattedForSpreadsheets(t *testing.T) {
	require.Subset(t, exported(t, &pb.Delivery{
		State: pb.DeliveryState_DELIVERY_STATE_SHELVED, CreatedAt: timestamppb.New(time.Unix(60, 0)),
		LastAttempt: &pb.Attempt{StatusCode: 500},
	}), map[string]string{
		"state": "shelved", "created_at": "1970-01-01T00:01:00Z", "next_attempt_at": "",
		"last_attempt.status_code": "500", "last_attempt.error.message": "",
	})
	require.Equal(t, "1.5", exported(t, &pb.Attempt{Duration: durationpb.New(1500 * time.Millisecond)})["duration"])
	example, err := structpb.NewValue(map[string]any{"a": []any{1, 2}})
	require.NoError(t, err)
	require.Equal(t, `{"a":[1,2]}`, exported(t, &pb.EventType{Example: example})["example"])
	require.NotContains(t, exported(t, &pb.Key{}), "secret")
	require.NotContains(t, exported(t, &pb.Endpoint{}), "secret")
}

func TestAnEarlyErrorWritesNothing(t *testing.T) {
	var out strings.Builder
	require.ErrorIs(t, CSV(&out, func(yield func(*pb.Key, error) bool) { yield(nil, io.EOF) }), io.EOF)
	require.Empty(t, out.String())
}
