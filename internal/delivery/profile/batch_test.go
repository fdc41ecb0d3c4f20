package profile_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestBatchBody(t *testing.T) {
	t.Parallel()
	first, second := message("application/json", `{ "n": 1.0 }`), message("text/plain", "text")
	first.DeliveryID, first.Headers, second.DeliveryID = "a", map[string]string{"X-Trace": "7"}, "b"
	elements := []profile.Element{profile.NewElement(first), profile.NewElement(second)}
	batch := first.WithBatch(elements)
	request := build(t, "standard", batch)

	const head = `"type":"a.b","timestamp":"2026-03-03T08:05:09.000000Z","data":`
	require.Contains(t, string(request.Body),
		`{"events":[{"id":"a",`+head+`{ "n": 1.0 },"headers":{"X-Trace":"7"}},{"id":"b",`+head+`{`)
	require.Contains(t, string(elements[1].JSON), `"retrieve_url":"https://r.example/t"`)
	require.Len(t, request.Body, profile.BatchOverhead+len(elements[0].JSON)+len(",")+len(elements[1].JSON))
	require.Contains(t, lines(request), "Content-Type: application/json")
	require.Empty(t, batch.Headers, "the headers of one event do not apply to the request")
}

func TestBatchIDDependsOnAllMembersButNotOnTheirOrder(t *testing.T) {
	t.Parallel()
	idOf := func(members ...string) string {
		var elements []profile.Element
		for _, member := range members {
			elements = append(elements, profile.Element{DeliveryID: member})
		}
		return profile.Message{}.WithBatch(elements).DeliveryID
	}
	require.Regexp(t, `^bat_[a-z2-7]{26}$`, idOf("a", "b"))
	require.Equal(t, idOf("a", "b"), idOf("b", "a"))
	require.NotContains(t, []string{idOf("a"), idOf("ab"), idOf("a", "c"), idOf("a", "b", "c")}, idOf("a", "b"))
}

func TestPolledJSONKeepsThePayloadBytes(t *testing.T) {
	t.Parallel()
	require.JSONEq(t, `{"events":[]}`, string(profile.PolledJSON(nil)))
	encoded := profile.PolledJSON([]*pb.PolledEvent{
		{Id: "a", Type: "t", Timestamp: timestamppb.New(time.Unix(0, 0)), Data: []byte(`[ 1.0, "<" ]`)},
	})
	require.Contains(t, string(encoded),
		`[{"id":"a","type":"t","timestamp":"1970-01-01T00:00:00.000000Z","data":[ 1.0, "<" ]}]`)
}
