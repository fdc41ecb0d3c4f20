// Package rest holds the REST routes to the OpenAPI document, and to input as people send it.
package rest

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

func TestREST(t *testing.T) {
	t.Parallel()
	up(t).RunSubtests(t,
		everyRoute, unknownRoutes, publishParameters, idempotencyKey, patchChangesWhatItNames, readThenWriteBack, listsHavePages, idsInPaths,
		eventBodies, otherBodiesStayAsTheyAre, jsonRequests, urls, names, times, durations,
	)
}

// up starts a system that can resolve no name, unless the options give it another name server.
func up(t *testing.T, options ...harness.Option) *harness.System {
	t.Helper()
	return harness.Up(t, append([]harness.Option{harness.Set("dns-server", harness.NewDNS(t).Addr)}, options...)...)
}

type object = map[string]any

// ok requires a successful answer, and reads it without the help of the protos.
func ok(t *testing.T, response harness.Response) (answer object) {
	t.Helper()
	require.Equal(t, 200, response.Status, "%s", response.Body)
	require.Equal(t, "application/json", response.Header.Get("Content-Type"))
	require.NoError(t, json.Unmarshal(response.Body, &answer))
	return answer
}

func refused(t *testing.T, response harness.Response, status int, words ...string) {
	t.Helper()
	var answer struct {
		Code    int
		Message string
	}
	require.Equal(t, status, response.Status, "%s", response.Body)
	require.NoError(t, json.Unmarshal(response.Body, &answer), "%s", response.Body)
	require.NotZero(t, answer.Code)
	for _, word := range words {
		require.Contains(t, answer.Message, word)
	}
}

// column is one field of each object of a list.
func column(list any, field string) []any {
	var values []any
	for _, item := range list.([]any) {
		values = append(values, item.(object)[field])
	}
	return values
}
