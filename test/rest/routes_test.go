package rest

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// routeChecker calls routes with the admin key, and checks each request and response against the OpenAPI document.
type routeChecker struct {
	t   *testing.T
	sys *harness.System
	doc *document
}

const (
	acme    = "/v1/tenants/acme"
	billing = acme + "/endpoints/billing"
)

func everyRoute(t *testing.T, sys *harness.System) {
	r, receiver := routeChecker{t, sys, readDocument(t, sys)}, harness.NewReceiver(t)
	r.tenantsAndKeys()
	r.eventTypes()
	r.endpoints(receiver)
	r.deliveries(receiver)
	r.deliveryOptions()
	r.payloads()
	r.watch()
	r.backup()
	r.deletions()
	require.Empty(t, r.doc.uncalled())
}

func (r routeChecker) call(method, target, body string) object {
	r.t.Helper()
	return r.callAs(r.sys.Admin, method, target, body)
}

func (r routeChecker) callAs(client *harness.Client, method, target, body string) object {
	r.t.Helper()
	decoded := ok(r.t, client.REST(r.t, method, target, body))
	r.doc.requireMatchesSchema(r.t, r.doc.operation(r.t, method, target).Responses["200"].Schema, decoded, target)
	return decoded
}

func (r routeChecker) await(target, field string, want any) object {
	r.t.Helper()
	harness.Await(r.t, func() bool {
		response := r.sys.Admin.REST(r.t, "GET", target, "")
		return response.Status == 200 && ok(r.t, response)[field] == want
	}, "%s never had the %s %v", target, field, want)
	return r.call("GET", target, "")
}

func (r routeChecker) tenantsAndKeys() {
	t := r.t
	require.Equal(t, "acme", r.call("POST", "/v1/tenants", `{"id": "acme"}`)["id"])
	r.call("PATCH", acme, `{"name": "Acme", "alias": "customer-7", "metadata": {"plan": "pro"}}`)
	require.Equal(t, object{"plan": "pro"}, r.call("GET", "/v1/tenants:lookup?name=customer-7", "")["metadata"])
	require.Equal(t, "Acme", r.call("GET", acme, "")["name"])
	require.Contains(t, column(r.call("GET", "/v1/tenants?page_size=1000", "")["tenants"], "id"), "acme")

	key := r.call("POST", acme+"/keys", `{"id": "acme-app", "scopes": ["publish", "read"]}`)
	require.Equal(t, "acme",
		ok(t, r.sys.Client(harness.Bearer(key["secret"].(string))).REST(t, "GET", "/v1/caller", ""))["tenant_id"])
	require.Equal(t, []any{""}, column(r.call("GET", acme+"/keys", "")["keys"], "secret"))
	require.Equal(t, true, r.call("GET", "/v1/caller", "")["admin"])
	session := r.call("POST", "/v1/sessions", "")["token"].(string)
	r.callAs(r.sys.Client(harness.Bearer(session)), "DELETE", "/v1/sessions/current", "")
	require.Contains(t, r.call("POST", acme+"/console-links", `{"ttl": "60s"}`)["url"], r.sys.URL+"/console/")
	require.Contains(t, column(r.call("GET", acme+"/changes", "")["changes"], "resource_id"), "acme-app")
	r.await("/v1/status", "dispatchers", 1.0)
}

func (r routeChecker) eventTypes() {
	r.call("PUT", "/v1/event-types/invoice.paid",
		`{"description": "Paid.", "schema": {"type": "object"}, "example": {"total": 12}}`)
	require.Equal(r.t, object{"total": 12.0}, r.call("GET", "/v1/event-types/invoice.paid", "")["example"])
	require.Contains(r.t, column(r.call("GET", "/v1/event-types", "")["event_types"], "name"), "invoice.paid")
}

func (r routeChecker) endpoints(receiver *harness.Receiver) {
	t := r.t
	created := r.call("POST", acme+"/endpoints", `{"id": "billing", "url": "`+receiver.URL+`",
		"event_types": ["invoice.*"], "headers": {"X-Team": "7"}, "auth": {"bearer": "a-long-token"},
		"policy": {"retry_delays": ["1.5s", "30s"]}}`)
	require.Equal(t, "ENDPOINT_STATE_ACTIVE", created["state"])
	require.Equal(t, []any{"1.500s", "30s"}, created["effective_policy"].(object)["retry_delays"])
	require.Equal(t, created, r.call("GET", billing, ""))
	require.Equal(t, "Bills", r.call("PATCH", billing, `{"description": "Bills"}`)["description"])
	require.Equal(t, []any{"billing"}, column(r.call("GET", acme+"/endpoints", "")["endpoints"], "id"))
	require.NotEqual(t, created["secret"], r.call("POST", billing+":rotateSecret", "")["secret"])
	require.Equal(t, r.call("POST", billing+":test", `{"type": "invoice.paid"}`)["delivery_id"], receiver.Await(1)[0].ID())
}

func (r routeChecker) deliveries(receiver *harness.Receiver) {
	t := r.t
	require.Equal(t, "ENDPOINT_STATE_PAUSED", r.call("POST", billing+":pause", "")["state"])
	event := r.call("POST", acme+"/events?type=invoice.paid&reference=inv-1", `{"total": 12}`)
	id := event["delivery_ids"].([]any)[0].(string)
	delivery := acme + "/deliveries/" + id
	require.Equal(t, "DELIVERY_STATE_CANCELLED", r.call("POST", delivery+":cancel", "")["state"])
	require.Equal(t, "ENDPOINT_STATE_ACTIVE", r.call("POST", billing+":resume", `{}`)["state"])
	r.call("POST", delivery+":retry", "")
	r.await(delivery, "state", "DELIVERY_STATE_DELIVERED")
	require.Equal(t, []any{"TRIGGER_MANUAL"}, column(r.call("GET", delivery+"/attempts", "")["attempts"], "trigger"))
	found := r.call("GET",
		fmt.Sprint(acme, "/deliveries?endpoint_ids=billing&reference=inv-1&type=invoice.paid&states=delivered",
			"&from=2020-01-01T00:00:00Z&until=2190-01-01T00:00:00Z&event_id=", event["id"]), "")
	require.Equal(t, []any{id}, column(found["deliveries"], "id"))

	replay := r.call("POST", billing+":replay",
		`{"from": "`+r.call("GET", delivery, "")["created_at"].(string)+`", "states": ["delivered"]}`)
	require.Equal(t, "1", r.await(acme+"/replays/"+replay["id"].(string), "done", true)["replayed"])
	require.NotEqual(t, id, receiver.Await(3)[2].ID())

	recovery := r.call("POST", acme+"/deliveries:recover", `{"endpoint_ids": ["billing"], "states": ["expired"]}`)
	require.Equal(t, "0", r.await(acme+"/recoveries/"+recovery["id"].(string), "done", true)["matched"])
	r.call("POST", billing+":cancelUnsubscribed", "")
	r.await(billing+"/stats?window=3600s", "attempts", "3")
	require.Equal(t, "3", r.call("GET", acme+"/stats", "")["attempts"])
	require.Len(t, r.call("GET", billing+"/attempts?succeeded=true", "")["attempts"], 3)
	require.Contains(t, r.call("GET", delivery+"/request", "")["headers"], "webhook-id")
	newest := r.call("GET", acme+"/events?unmatched=false&page_size=1", "")["events"].([]any)[0].(object)["id"].(string)
	require.NotEmpty(t, r.call("GET", acme+"/events/"+newest+"/matches", "")["matches"])
	require.NotEmpty(t, r.call("GET", "/v1/tenant-stats?search=ACME&order_by=backlog", "")["tenants"])

	require.Equal(t, "3", r.call("GET", billing+"/counts", "")["succeeded_attempts"])
	attempt := column(r.call("GET", delivery+"/attempts", "")["attempts"], "id")[0].(string)
	r.call("DELETE", delivery+"/attempts/"+attempt+"/response", "")
	require.NotEmpty(t, r.call("POST", acme+"/events/"+newest+":resend", `{"endpoint_id": "billing"}`)["delivery_id"])
	r.await(billing+"/counts", "succeeded_attempts", "4")

	batch := r.call("POST", acme+"/events:batch",
		`{"events": [{"type": "other", "body": "e30="}, {"type": ""}]}`)["results"].([]any)
	require.NotEmpty(t, batch[0].(object)["id"])
	require.Contains(t, batch[1].(object)["error"].(object)["message"], "type")
}

func (r routeChecker) payloads() {
	t := r.t
	upload := r.call("POST", acme+"/payloads", "\x00\xff")
	event := acme + "/events/" + r.call("POST", acme+"/events?type=other&payload_id="+upload["payload_id"].(string),
		"")["id"].(string)
	r.await(event, "size", "2")
	r.doc.operation(t, "GET", event+"/payload")
	require.Equal(t, "\x00\xff", string(r.sys.Admin.REST(t, "GET", event+"/payload", "").Body))
	r.call("DELETE", event+"/payload", "")
	requireError(t, r.sys.Admin.REST(t, "GET", event+"/payload", ""), 410, "erased")
}

func (r routeChecker) watch() {
	const target = acme + "/attempts:watch?endpoint_ids=billing"
	t := r.t
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, r.sys.URL+target, nil)
	require.NoError(t, err)
	request.SetBasicAuth("admin", r.sys.AdminKey)
	response, err := harness.HTTPClient().Do(request)
	require.NoError(t, err)
	defer response.Body.Close()

	id := r.call("POST", billing+":test", "")["delivery_id"]
	line, err := bufio.NewReader(response.Body).ReadBytes('\n')
	require.NoError(t, err)
	var seen object
	require.NoError(t, json.Unmarshal(line, &seen))
	r.doc.requireMatchesSchema(t, r.doc.operation(t, "GET", target).Responses["200"].Schema, seen, target)
	require.Equal(t, id, seen["delivery"].(object)["id"])
}

func (r routeChecker) backup() {
	r.doc.operation(r.t, "POST", "/v1/backups")
	response := r.sys.Admin.REST(r.t, "POST", "/v1/backups", "")
	require.Equal(r.t, "application/octet-stream", response.Header.Get("Content-Type"))
	restore := harness.Command(r.t, "restore", harness.WriteFile(r.t, "backup", string(response.Body)))
	restore.Set("master-key", r.sys.MasterKey)
	restore.Launch(r.t)
	require.Zero(r.t, restore.Wait(r.t), restore.Log())
}

func (r routeChecker) deliveryOptions() {
	const worker = acme + "/endpoints/worker"
	require.Equal(r.t, "aGk=", r.call("POST", billing+":testTransform", `{"transform": "{'body': 'hi'}"}`)["body"])
	r.call("POST", acme+"/endpoints", `{"id": "worker", "polling": true, "event_types": ["job"]}`)
	r.call("POST", acme+"/events?type=job&header=X-Trace:7", `{"n": 1}`)
	event := r.call("POST", worker+":poll", `{"wait": "50s"}`)["events"].([]any)[0].(object)
	require.Equal(r.t, object{"n": 1.0}, event["data"])
	require.Equal(r.t, 1.0, r.call("POST", worker+":ack", `{"ids": ["`+event["id"].(string)+`"]}`)["acknowledged"])
	r.call("DELETE", worker, "")
}

func (r routeChecker) deletions() {
	for _, resource := range []string{billing, acme + "/keys/acme-app", "/v1/event-types/invoice.paid", acme} {
		require.Empty(r.t, r.call("DELETE", resource, ""))
		again := r.sys.Admin.REST(r.t, "DELETE", resource, "")
		requireError(r.t, again, 404, "not found")
		var decoded object
		require.NoError(r.t, json.Unmarshal(again.Body, &decoded))
		r.doc.requireMatchesSchema(r.t, r.doc.operation(r.t, "DELETE", resource).Responses["default"].Schema, decoded,
			resource)
	}
}

func unknownRoutes(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	requireError(t, sys.Admin.REST(t, "GET", "/v1/webhooks", ""), 404, "/openapi.json")
	requireError(t, sys.Admin.REST(t, "POST", tenant.Path+"/endpoints/a/launch", ""), 404, "/openapi.json")
	requireError(t, sys.Admin.REST(t, "PUT", tenant.Path+"/endpoints/a", "{}"), 405, "PUT")
	requireError(t, sys.Admin.REST(t, "GET", tenant.Path+"/console-links", ""), 405, "GET")
	requireError(t, sys.Admin.REST(t, "POST", tenant.Path+"/deliveries", "a=b", "Content-Type",
		"application/x-www-form-urlencoded"), 405, "POST")
	ok(t, tenant.API.REST(t, "GET", tenant.Path+"/endpoints", "", "Content-Type", "; nonsense"))
	require.NotContains(t, sys.Log(), "Content-Type")
	anonymous := sys.Client("").REST(t, "GET", tenant.Path+"/endpoints", "")
	requireError(t, anonymous, 401, "Authorization")
	require.Contains(t, anonymous.Header.Get("WWW-Authenticate"), "Bearer")
}

func awaitEvent(t *testing.T, tenant *harness.Tenant, published object) object {
	t.Helper()
	var response harness.Response
	harness.Await(t, func() bool {
		response = tenant.API.REST(t, "GET", tenant.Path+"/events/"+published["id"].(string), "")
		return response.Status != 404
	}, "the event is not in the history")
	return ok(t, response)
}

func publishParameters(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	for _, id := range []string{"a", "b", "c"} {
		tenant.Endpoint(&pb.Endpoint{Id: id, Url: "https://receiver.test/", Profile: pb.Profile_PROFILE_NOTIFY,
			EventTypes: []string{"other"},
			Auth:       &pb.Auth{Method: &pb.Auth_Bearer{Bearer: "a-long-token"}}})
	}
	published := ok(t, tenant.API.REST(t,
		"POST", tenant.Path+"/events?type=t&subjects=10.5555&subjects=a,b&reference=v%C3%A5r+1&sourceId=7"+
			"&occurred_at=2026-03-03T08:05:09Z&endpoint_ids=a&endpoint_ids=c", `{}`, "Content-Type", "application/ld+json"))
	require.Len(t, published["delivery_ids"], 2)
	require.Subset(t, awaitEvent(t, tenant, published), object{
		"type": "t", "subjects": []any{"10.5555", "a,b"}, "reference": "vår 1", "source_id": "7",
		"occurred_at": "2026-03-03T08:05:09Z", "content_type": "application/ld+json", "size": "2",
	})
	require.Equal(t, []any{}, ok(t, tenant.API.REST(t, "POST", tenant.Path+"/events?type=t", ""))["delivery_ids"])
}

func idempotencyKey(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	first := ok(t, tenant.API.REST(t, "POST", tenant.Path+"/events?type=t", `{}`, "Idempotency-Key", "k"))
	require.Equal(t, false, first["duplicate"])
	first["duplicate"] = true
	require.Equal(t, first, ok(t, tenant.API.REST(t, "POST", tenant.Path+"/events?type=t&idempotency_key=k", `{}`)))
	requireError(t, tenant.API.REST(t, "POST", tenant.Path+"/events?type=t", `[]`, "Idempotency-Key", "k"), 409,
		"idempotency_key")
	requireError(t, tenant.API.REST(t, "POST", tenant.Path+"/events?type=t&idempotency_key=j", `{}`, "Idempotency-Key",
		"k"), 400, "idempotency_key")
}

const fullEndpoint = `{"id": "e", "url": "https://receiver.test/", "description": "Old", "raw_body": true,
	"subjects": ["s"], "headers": {"X-Team": "7", "X-Api-Key": "hidden"}, "auth": {"bearer": "a-long-token"},
	"policy": {"timeout": "3s", "jitter": 0.5}}`

func patchChangesOnlyGivenFields(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	want := ok(t, tenant.API.REST(t, "POST", tenant.Path+"/endpoints", fullEndpoint))
	patch := func(query, body string, changed object) {
		t.Helper()
		got := ok(t, tenant.API.REST(t, "PATCH", tenant.Path+"/endpoints/e"+query, body))
		want["updated_at"], want["effective_policy"] = got["updated_at"], got["effective_policy"]
		for field, value := range changed {
			want[field] = value
			if value == nil {
				delete(want, field)
			}
		}
		require.Equal(t, want, got, body)
	}
	patch("", `{}`, nil)
	patch("", ``, nil)
	patch("", `{"rawBody": false, "subjects": []}`, object{"raw_body": false, "subjects": []any{}})
	patch("", `{"policy": {"jitter": 0}}`, object{
		"policy": object{"timeout": "3s", "jitter": 0.0, "retry_delays": []any{}},
	})
	patch("", `{"policy": {"timeout": null}}`, object{"policy": object{"jitter": 0.0, "retry_delays": []any{}}})
	patch("", `{"headers": {"X-Other": "1"}}`, object{"headers": object{"X-Other": "1"}})
	patch("", `{"auth": {"basic": {"username": "u", "password": "p"}}}`, object{
		"auth": object{"basic": object{"username": "u", "password": "********"}},
	})
	patch("", `{"auth": null}`, object{"auth": nil})
	patch("?update_mask=description", `{"url": "https://ignored.test/"}`, object{"description": ""})
	patch("", "\xef\xbb\xbf"+`{"description": "New"}`, object{"description": "New"})
}

func readThenWriteBack(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	read := ok(t, tenant.API.REST(t, "POST", tenant.Path+"/endpoints", fullEndpoint))
	require.Equal(t, object{"bearer": "********"}, read["auth"])
	read["url"] = receiver.URL
	body, err := json.Marshal(read)
	require.NoError(t, err)
	ok(t, tenant.API.REST(t, "PATCH", tenant.Path+"/endpoints/e", string(body)))

	tenant.Publish(&pb.Event{Subjects: []string{"s"}})
	header := receiver.Await(1)[0].Header
	require.Equal(t, "Bearer a-long-token", header.Get("Authorization"))
	require.Equal(t, "hidden", header.Get("X-Api-Key"))
}

func listsArePaginated(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	for i := range 3 {
		tenant.Key(pb.Scope_SCOPE_READ)
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(time.Millisecond, time.Millisecond)})
		ok(t, sys.Admin.REST(t, "PUT", fmt.Sprint("/v1/event-types/paged.", i), `{}`))
	}
	ids := tenant.Publish(&pb.Event{}).GetDeliveryIds()
	tenant.AwaitCount(harness.Expired, 3)

	for plural, list := range map[string]struct {
		path, field string
		has         any
	}{
		"tenants":     {"/v1/tenants", "id", tenant.ID},
		"event_types": {"/v1/event-types", "name", "paged.2"},
		"keys":        {tenant.Path + "/keys", "id", tenant.Key(pb.Scope_SCOPE_READ).GetId()},
		"endpoints":   {tenant.Path + "/endpoints", "id", tenant.AwaitState(ids[0], harness.Expired).GetEndpointId()},
		"changes":     {tenant.Path + "/changes", "resource_id", tenant.ID},
		"deliveries":  {tenant.Path + "/deliveries", "id", ids[0]},
		"attempts":    {tenant.Path + "/deliveries/" + ids[0] + "/attempts", "number", 3.0},
	} {
		var all []any
		for token, more := "", true; more; more = token != "" {
			page := ok(t, sys.Admin.REST(t, "GET", list.path+"?page_size=2&page_token="+token, ""))
			require.LessOrEqual(t, len(page[plural].([]any)), 2, plural)
			for _, value := range column(page[plural], list.field) {
				require.NotContains(t, all, value, plural)
				all = append(all, value)
			}
			token = page["next_page_token"].(string)
		}
		require.GreaterOrEqual(t, len(all), 3, plural)
		require.Contains(t, all, list.has, plural)
	}
}

func idsInPaths(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	for _, id := range []string{"com.example.1", "6F9619FF-8B86", "a/b", "blå bær", "100%", "a%2Fb", "urn:x:1",
		"a:pause", "a+b?c#d"} {
		tenant.Endpoint(&pb.Endpoint{Id: id, Url: "https://receiver.test/"})
		path := tenant.Path + "/endpoints/" + escape(id)
		require.Equal(t, id, ok(t, tenant.API.REST(t, "GET", path, ""))["id"])
		require.Equal(t, id, ok(t, tenant.API.REST(t, "POST", path+":pause", ""))["id"])
		ok(t, tenant.API.REST(t, "DELETE", path, ""))
	}
}

// escape encodes every reserved character, as encodeURIComponent does.
func escape(segment string) string { return strings.ReplaceAll(url.QueryEscape(segment), "+", "%20") }
