package profiles

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestCatalogue(t *testing.T) {
	t.Parallel()
	up(t).RunSubtests(t, schemaIsCheckedAtPublish, catalogueChanges, badEntries, nothingIsFetched,
		testEventUsesTheExample,
		dpsWalkThrough, crossrefWalkThrough, orcidWalkThrough, notifyWalkThrough)
}

const orderSchema = `{
	"type": "object", "required": ["lines"],
	"properties": {"lines": {"type": "array", "items": {"$ref": "#/$defs/line"}}},
	"$defs": {"line": {"properties": {"a/b": {"type": "integer", "minimum": 1}}}}
}`

func putType(t *testing.T, sys *harness.System, name, entry string) {
	t.Helper()
	sys.Admin.REST(t, "PUT", "/v1/event-types/"+name, entry).Decode(t, new(pb.EventType))
}

func tryPublish(t *testing.T, tenant *harness.Tenant, eventType, body string) error {
	_, err := tenant.API.Publish(t.Context(), &pb.PublishRequest{
		TenantId: tenant.ID, Event: &pb.Event{Type: eventType, Body: []byte(body)},
	})
	return err
}

func schemaIsCheckedAtPublish(t *testing.T, sys *harness.System) {
	const valid, invalid = `{"lines":[{"a/b":1}]}`, `{"lines":[{"a/b":1},{"a/b":0}]}`
	putType(t, sys, "order.placed", `{"schema":`+orderSchema+`}`)
	tenant := sys.Tenant(t)
	tenant.Endpoint(endpointOf(standard, harness.NewReceiver(t).URL))

	harness.RequireCode(t, tryPublish(t, tenant, "order.placed", invalid), codes.InvalidArgument, "body",
		"order.placed", "/lines/1/a~1b")
	harness.RequireCode(t, tryPublish(t, tenant, "order.placed", ""), codes.InvalidArgument, "body", "lines")
	harness.RequireCode(t, tryPublish(t, tenant, "order.placed", "<order/>"), codes.InvalidArgument, "JSON")
	upload, err := uploadInChunks(t, tenant, []byte(invalid))
	require.NoError(t, err)
	_, err = tenant.API.Publish(t.Context(), &pb.PublishRequest{
		TenantId: tenant.ID, Event: &pb.Event{Type: "order.placed", PayloadId: upload.GetPayloadId()},
	})
	harness.RequireCode(t, err, codes.InvalidArgument, "payload_id", "/lines/1/a~1b")

	batch, err := tenant.API.PublishBatch(t.Context(), &pb.PublishBatchRequest{TenantId: tenant.ID, Events: []*pb.Event{
		{Type: "order.placed", Body: []byte(invalid)}, {Type: "order.placed", Body: []byte(valid)},
		{Type: "order.unlisted", Body: []byte(invalid)},
	}})
	require.NoError(t, err)
	require.Contains(t, batch.GetResults()[0].GetError().GetMessage(), "/lines/1/a~1b")
	tenant.AwaitCount(harness.Delivered, 2)
	require.Len(t, tenant.Deliveries(nil), 2)
}

func catalogueChanges(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	putType(t, sys, "count", `{"schema":{"type":"string"}}`)
	harness.RequireCode(t, tryPublish(t, tenant, "count", `1`), codes.InvalidArgument)
	putType(t, sys, "count", `{"schema":{"type":"integer"}}`)
	require.NoError(t, tryPublish(t, tenant, "count", `1`))
	harness.RequireCode(t, tryPublish(t, tenant, "count", `1.5`), codes.InvalidArgument)
	_, err := sys.Admin.DeleteEventType(t.Context(), &pb.DeleteEventTypeRequest{Name: "count"})
	require.NoError(t, err)
	require.NoError(t, tryPublish(t, tenant, "count", `1.5`))
	putType(t, sys, "count", `{"description":"No schema."}`)
	require.NoError(t, tryPublish(t, tenant, "count", `anything`))
}

func requireRejectedEntry(t *testing.T, sys *harness.System, entry, field string) {
	t.Helper()
	response := sys.Admin.REST(t, "PUT", "/v1/event-types/refused", entry)
	require.Equal(t, 400, response.Status, "%s: %s", entry, response.Body)
	require.True(t, strings.HasPrefix(decode[map[string]any](t, response.Body)["message"].(string), field), "%s",
		response.Body)
	require.Equal(t, 404, sys.Admin.REST(t, "GET", "/v1/event-types/refused", "").Status)
}

func badEntries(t *testing.T, sys *harness.System) {
	requireRejectedEntry(t, sys, `{"schema":{"type":"text"}}`, "schema")
	requireRejectedEntry(t, sys, `{"schema":{"pattern":"("}}`, "schema")
	requireRejectedEntry(t, sys, `{"schema":{"$ref":"#/$defs/missing"}}`, "schema")
	requireRejectedEntry(t, sys, `{"schema":`+orderSchema+`,"example":{}}`, "example")
}

func nothingIsFetched(t *testing.T, sys *harness.System) {
	server := harness.NewReceiver(t, harness.Body(200, `{}`))
	for _, keyword := range []string{"$ref", "$schema"} {
		for _, location := range []string{
			server.URL + "/schema.json", "file://" + harness.WriteFile(t, "schema.json", `{}`),
		} {
			requireRejectedEntry(t, sys, fmt.Sprintf(`{"schema":{%q:%q}}`, keyword, location), "schema")
		}
	}
	putType(t, sys, "draft7",
		`{"schema":{"$schema":"http://json-schema.org/draft-07/schema#","$id":"`+server.URL+`/own.json"}}`)
	require.NoError(t, tryPublish(t, sys.Tenant(t), "draft7", `{}`))
	require.Zero(t, server.Connections())
}

func testEventUsesTheExample(t *testing.T, sys *harness.System) {
	putType(t, sys, "order.sample", `{"schema":`+orderSchema+`,"example":{"lines":[{"a/b":48211968}]}}`)
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	id := tenant.Endpoint(endpointOf(notify, receiver.URL)).GetId()
	_, err := tenant.API.TestEndpoint(t.Context(),
		&pb.TestEndpointRequest{TenantId: tenant.ID, Id: id, Type: "order.sample"})
	require.NoError(t, err)
	require.Equal(t, `{"lines":[{"a/b":48211968}]}`, string(receiver.Await(1)[0].Body))
}
