package operations

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	trace "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestTracesAndLogs(t *testing.T) {
	t.Parallel()
	const (
		traceID, callerSpan           = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
		payload, responseBody, bearer = "payload-5d1c", "answer-77ab", "bearer-token-e09f"
	)
	otlp := harness.NewReceiver(t)
	sys := harness.Separate(t, harness.Set("otlp-endpoint", otlp.URL), harness.Set("log-format", "json"),
		harness.Set("log-level", "debug"))
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Body(500, responseBody), harness.Status(200))
	endpoint := tenant.Endpoint(&pb.Endpoint{
		Url: receiver.URL, Auth: &pb.Auth{Method: &pb.Auth_Bearer{Bearer: bearer}},
		Policy: harness.Retries(time.Millisecond),
	})
	var published pb.PublishResponse
	tenant.API.REST(t, "POST", tenant.Path+"/events?type=a", `"`+payload+`"`, "traceparent",
		"00-"+traceID+"-"+callerSpan+"-01").Decode(t, &published)
	tenant.AwaitState(published.GetDeliveryIds()[0], harness.Delivered)
	sys.Stop(t) // Stopping flushes the spans.

	var exported strings.Builder
	children := map[string][]*trace.Span{}
	for _, request := range otlp.Requests() {
		require.Equal(t, "/v1/traces", request.URI)
		exported.Write(request.Body)
		var export collector.ExportTraceServiceRequest
		require.NoError(t, proto.Unmarshal(request.Body, &export))
		for _, resource := range export.GetResourceSpans() {
			for _, scope := range resource.GetScopeSpans() {
				for _, span := range scope.GetSpans() {
					require.Equal(t, traceID, hex.EncodeToString(span.GetTraceId()))
					parent := hex.EncodeToString(span.GetParentSpanId())
					children[parent] = append(children[parent], span)
				}
			}
		}
	}
	require.Len(t, children[callerSpan], 1, "the publish continues the caller's trace")
	attempts := children[hex.EncodeToString(children[callerSpan][0].GetSpanId())]
	require.Len(t, attempts, 2)
	for _, attempt := range attempts {
		require.Contains(t, fmt.Sprint(attempt), published.GetDeliveryIds()[0])
	}

	for line := range strings.Lines(sys.Log()) {
		var entry struct{ Time, Level, Msg string }
		require.NoError(t, json.Unmarshal([]byte(line), &entry), line)
		require.NotEmpty(t, entry.Msg, line)
	}
	for _, private := range []string{
		payload, responseBody, bearer, endpoint.GetSecret(), tenant.Secret, sys.AdminKey, sys.MasterKey,
	} {
		require.NotContains(t, sys.Log(), private)
		require.NotContains(t, exported.String(), private)
	}
}
