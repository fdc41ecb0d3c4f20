// Package rest checks the REST routes against the OpenAPI document, and tests them with the input formats that real
// clients send.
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
		everyRoute, unknownRoutes, publishParameters, idempotencyKey, patchChangesOnlyGivenFields, readThenWriteBack,
		listsArePaginated, idsInPaths,
		eventBodies, nonJSONBodiesAreUnchanged, jsonRequests, urls, names, times, durations,
		batchBodiesAsJSON, typeInTheBody, oneDayRange, errorsSayWhatToDo,
	)
}

// up starts a system that cannot resolve any host name, unless the options give it another DNS server.
func up(t *testing.T, options ...harness.Option) *harness.System {
	t.Helper()
	return harness.Up(t, append([]harness.Option{harness.Set("dns-server", harness.NewDNS(t).Addr)}, options...)...)
}

type object = map[string]any

// ok requires a successful response and decodes it as plain JSON, independently of the protos.
func ok(t *testing.T, response harness.Response) (decoded object) {
	t.Helper()
	require.Equal(t, 200, response.Status, "%s", response.Body)
	require.Equal(t, "application/json", response.Header.Get("Content-Type"))
	require.NoError(t, json.Unmarshal(response.Body, &decoded))
	return decoded
}

func requireError(t *testing.T, response harness.Response, status int, words ...string) {
	t.Helper()
	var decoded struct {
		Code    int
		Message string
	}
	require.Equal(t, status, response.Status, "%s", response.Body)
	require.NoError(t, json.Unmarshal(response.Body, &decoded), "%s", response.Body)
	require.NotZero(t, decoded.Code)
	for _, word := range words {
		require.Contains(t, decoded.Message, word)
	}
}

// column returns the given field of each object in list.
func column(list any, field string) []any {
	var values []any
	for _, item := range list.([]any) {
		values = append(values, item.(object)[field])
	}
	return values
}
