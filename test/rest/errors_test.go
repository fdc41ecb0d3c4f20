package rest

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// badCall is an invalid request with the status and the error text that it must get. route is a method and a path,
// which is relative to the tenant unless it starts with /v1.
type badCall struct {
	route, body string
	status      int
	words       string
}

func TestInvalidInputIsRejectedAndStoresNothing(t *testing.T) {
	t.Parallel()
	sys := up(t)
	tenant := sys.NamedTenant(t, "acme")
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: harness.NewReceiver(t).URL})
	delivered := tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
	everything := func() (state []any) {
		sys.AwaitIdle(t)
		for _, list := range []string{
			"/v1/tenants", "/v1/event-types", acme + "/keys", acme + "/endpoints/e",
			"/v1/tenants/-/endpoints", "/v1/tenants/-/changes", "/v1/tenants/-/deliveries",
		} {
			state = append(state, ok(t, sys.Admin.REST(t, "GET", list, "")))
		}
		return append(state, ok(t, sys.Admin.REST(t, "GET", "/v1/status", ""))["stored_bytes"])
	}
	before := everything()

	for group, calls := range map[string][]badCall{
		"syntax": badSyntax(), "tenants and keys": badTenantsAndKeys(), "endpoints": badEndpoints(),
		"events": badEvents(), "commands": badCommands(delivered),
	} {
		for _, c := range calls {
			t.Run(group+" "+c.words, func(t *testing.T) {
				method, path, _ := strings.Cut(c.route, " ")
				if !strings.HasPrefix(path, "/v1/") {
					path = acme + path
				}
				requireError(t, sys.Admin.REST(t, method, path, c.body, "Content-Type", "application/json"), c.status, c.words)
			})
		}
	}
	requireError(t, sys.Admin.REST(t, "POST", acme+"/events?type=t", "\x1f\x8b", "Content-Encoding", "gzip"), 415,
		"Content-Encoding")
	requireError(t, sys.Admin.REST(t, "POST", acme+"/payloads", "a", "Content-Type", "xml"), 400, "content_type")
	requireError(t, tenant.API.REST(t, "PATCH", acme+"/endpoints/e", `{"broadcasts": true}`), 403, "broadcasts")
	require.Equal(t, before, everything())
}

// Many clients read nothing until they have sent the whole request. If the server closed the connection early, they
// would see a broken pipe instead of the error.
func TestErrorReachesClientThatIsStillSending(t *testing.T) {
	t.Parallel()
	sys := up(t)
	sys.NamedTenant(t, "acme")
	body := make([]byte, 32<<20) // More than the sockets can buffer.
	key := "Authorization: " + string(sys.Admin.Credentials)
	for _, c := range []struct {
		path, header string
		status       int
	}{
		{"/events?type=t", key, 413},
		{"/payloads", "A: b", 401},
		{"/payloads", key + "\r\nContent-Encoding: gzip", 415},
		{"/nothing", key, 404},
		{"/payloads", "A: " + strings.Repeat("a", 72<<10), 431},
	} {
		for _, connection := range []string{"close", "keep-alive"} {
			t.Run(fmt.Sprint(c.status, " ", connection), func(t *testing.T) {
				conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", sys.Process(harness.Gateway).HTTPAddr)
				require.NoError(t, err)
				defer conn.Close()
				require.NoError(t, conn.SetDeadline(time.Now().Add(harness.WaitTimeout)))
				fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: h\r\nConnection: %s\r\nContent-Length: %d\r\n%s\r\n\r\n",
					acme+c.path, connection, len(body), c.header)
				_, err = conn.Write(body)
				require.NoError(t, err)
				response, err := http.ReadResponse(bufio.NewReader(conn), nil)
				require.NoError(t, err)
				defer response.Body.Close()
				require.Equal(t, c.status, response.StatusCode)
			})
		}
	}
}

func badSyntax() []badCall {
	return []badCall{
		{"POST /v1/tenants", "{\n\"id\": \"a\",\n}", 400, "line 3"},
		{"POST /v1/tenants", `{"id": "a"} {"id": "b"}`, 400, "not valid JSON"},
		{"POST /v1/tenants", `id=a`, 400, "not valid JSON"},
		{"POST /v1/tenants", `[{"id": "a"}]`, 400, "object"},
		{"POST /v1/tenants", "{\"id\": \"bl\xe5\"}", 400, "UTF-8"},
		{"POST /v1/tenants", `{"id": "a", "id": "b"}`, 400, "id: is given twice"},
		{"POST /v1/tenants", `{"id": 7}`, 400, "id: must be a string"},
		{"POST /v1/tenants", `{"id": "a", "title": "A"}`, 400, "title: unknown field"},
		{"POST /v1/tenants?dry_run=1", `{"id": "a"}`, 400, "dry_run"},
		{"PATCH /endpoints/e", `{"urll": "https://receiver.test/"}`, 400, "urll: unknown field"},
		{"PATCH /endpoints/e", `{"policy": {"retries": 3}}`, 400, "policy.retries: unknown field"},
		{"PATCH /endpoints/e", `{"description": `, 400, "not valid JSON"},
		{"PATCH /endpoints/e?update_mask=colour", `{}`, 400, "update_mask"},
		{"POST /endpoints/e:pause", `{"until": "later"}`, 400, "until: unknown field"},
		{"DELETE /endpoints/e?force=true", ``, 400, "force"},
		{"GET /deliveries?reference=100%", ``, 400, "percent"},
		{"POST /endpoints", `{"description": "` + strings.Repeat("a", 1<<20) + `"}`, 413, "1 MiB"},
	}
}

func badTenantsAndKeys() []badCall {
	return []badCall{
		{"POST /v1/tenants", ``, 400, "id"},
		{"POST /v1/tenants", `{"id": "-"}`, 400, "id"},
		{"POST /v1/tenants", `{"id": "a/b"}`, 400, "id"},
		{"POST /v1/tenants", `{"id": "acme"}`, 409, "id"},
		{"POST /v1/tenants", `{"id": "a", "publish_quota": -1}`, 400, "publish_quota"},
		{"GET /v1/tenants?page_size=-1", ``, 400, "page_size"},
		{"GET /v1/tenants?page_size=ten", ``, 400, "page_size"},
		{"GET /v1/tenants?page_token=!", ``, 400, "page_token"},
		{"GET /v1/tenants/nobody", ``, 404, "nobody"},
		{"POST /keys", `{}`, 400, "scopes"},
		{"POST /keys", `{"scopes": "read"}`, 400, "scopes: must be a list"},
		{"POST /keys", `{"scopes": ["read", "write"]}`, 400, "scopes[1]"},
		{"POST /keys", `{"id": "a:b", "scopes": ["read"]}`, 400, "id"},
		{"DELETE /keys/none", ``, 404, "none"},
		{"POST /console-links", `{"ttl": "2d"}`, 400, "ttl"},
		{"PUT /v1/event-types/t", `{"schema": []}`, 400, "schema"},
		{"PUT /v1/event-types/t", "\r\n", 400, "body: is empty"},
		{"GET /v1/event-types/none", ``, 404, "none"},
	}
}

// badEndpoints returns calls that try each invalid field on both a new and an existing endpoint.
func badEndpoints() []badCall {
	calls := []badCall{
		{"POST /endpoints", `{}`, 400, "url"},
		{"POST /endpoints", `{"url": "receiver.test/hook"}`, 400, "url"},
		{"POST /endpoints", `{"url": "https://receiver.test/a b"}`, 400, "url"},
		{"POST /endpoints", `{"url": "https://receiver.test/` + strings.Repeat("a", 8<<10) + `"}`, 413, "url"},
		{"POST /endpoints", `{"id": "e", "url": "https://receiver.test/"}`, 409, "id"},
		{"POST /v1/tenants/nobody/endpoints", `{"url": "https://receiver.test/"}`, 404, "nobody"},
		{"PATCH /endpoints/e", `{"url": ""}`, 400, "url"},
		{"PATCH /endpoints/e", `{"id": "renamed"}`, 400, "id"},
		{"PATCH /endpoints/e", `{"state": "paused"}`, 400, "state"},
		{"PATCH /endpoints/none", `{"description": "a"}`, 404, "none"},
	}
	for _, invalid := range [][2]string{
		{`"profile": "github"`, "profile"},
		{`"profile": "notify"`, "auth.bearer"},
		{`"event_types": ["a", ""]`, "event_types"},
		{`"subjects": [""]`, "subjects"},
		{`"filter": "body.total >"`, "filter"},
		{`"secret": "hunter2"`, "secret"},
		{`"raw_body": "perhaps"`, "raw_body"},
		{`"headers": {"Host": "a"}`, "headers"},
		{`"headers": {"X-A": "1\r\nX-B: 2"}`, "headers"},
		{`"auth": {"bearer": "a", "basic": {"username": "b"}}`, "auth.basic"},
		{`"auth": {"oauth2": {"token_url": "https://issuer.test/"}}`, "auth.oauth2.client_id"},
		{`"auth": {"mtls": {"certificate": "a", "private_key": "b"}}`, "auth.mtls"},
		{`"policy": {"timeout": 30}`, "policy.timeout"},
		{`"policy": {"timeout": "61s"}`, "policy.timeout"},
		{`"policy": {"retry_delays": ["1s", "soon"]}`, "policy.retry_delays[1]"},
		{`"policy": {"retry_delays": ["15d"]}`, "retention"},
		{`"policy": {"jitter": 2}`, "policy.jitter"},
		{`"policy": {"max_attempts": 1.5}`, "policy.max_attempts"},
		{`"policy": {"max_in_flight": 0}`, "policy.max_in_flight"},
	} {
		body := fmt.Sprintf(`{"url": "https://receiver.test/", %s}`, invalid[0])
		calls = append(calls, badCall{"POST /endpoints", body, 400, invalid[1]}, badCall{
			"PATCH /endpoints/e", body, 400, invalid[1],
		})
	}
	return calls
}

func badEvents() []badCall {
	return []badCall{
		{"POST /events", `{"type": "t"}`, 400, "type"},
		{"POST /events?type=a&type=b", `{}`, 400, "type: is given twice"},
		{"POST /events?type=t&subject=s", `{}`, 400, "subject: unknown query parameter"},
		{"POST /events?type=t&id=evt_1", `{}`, 400, "id"},
		{"POST /events?type=t&reference=%FF", `{}`, 400, "reference"},
		{"POST /events?type=t&reference=a%0Ab", `{}`, 400, "reference"},
		{"POST /events?type=t", `{"a": 1,}`, 400, "body"},
		{"POST /events?type=t", "{\"a\": \"bl\xe5\"}", 400, "UTF-8"},
		{"POST /events?type=t", `"` + strings.Repeat("a", 1<<20-1) + `"`, 413, "body"},
		{"POST /events?type=t&occurred_at=03/04/2026", `{}`, 400, "occurred_at"},
		{"POST /events?type=t&occurred_at=1772525109", `{}`, 400, "occurred_at"},
		{"POST /events?type=t&deliver_at=2190-01-01", `{}`, 400, "deliver_at"},
		{"POST /events?type=t&endpoint_ids=e&endpoint_ids=none", `{}`, 404, "endpoint_ids"},
		{"POST /events?type=t&payload_id=none", ``, 400, "payload_id"},
		{"POST /v1/tenants/-/events?type=t", `{}`, 400, "subjects"},
		{"POST /v1/tenants/nobody/events?type=t", `{}`, 404, "nobody"},
		{"POST /v1/tenants/nobody/payloads", `{}`, 404, "nobody"},
		{"POST /events:batch", `{"events": [{"type": "t"}, {"type": "t", "body": "{a}"}]}`, 400, "events[1].body"},
		{"POST /events:batch", `{"events": [` + strings.Repeat(`{"type": "t"},`, 1000) + `{"type": "t"}]}`, 413, "events"},
	}
}

func badCommands(delivered *pb.Delivery) []badCall {
	return []badCall{
		{"GET /deliveries?state=pending", ``, 400, "state: unknown query parameter"},
		{"GET /deliveries?states=failed", ``, 400, "states"},
		{"GET /deliveries?event_id=1", ``, 400, "event_id"},
		{"GET /deliveries?from=2026-03-04&until=2026-03-03", ``, 400, "until"},
		{"GET /deliveries?tenant_id=other", ``, 400, "tenant_id"},
		{"GET /deliveries/dlv_1", ``, 404, "dlv_1"},
		{"GET /deliveries/dlv_1/attempts", ``, 404, "dlv_1"},
		{"GET /events/" + delivered.GetId(), ``, 404, "event"},
		{"GET /events/evt_1/payload", ``, 404, "evt_1"},
		{"DELETE /events/evt_1/payload", ``, 404, "evt_1"},
		{"GET /endpoints/e/stats?step=1s", ``, 400, "step"},
		{"GET /endpoints/none/stats", ``, 404, "none"},
		{"GET /attempts:watch?endpoint=e", ``, 400, "endpoint"},
		{"GET /replays/rpl_1", ``, 404, "rpl_1"},
		{"POST /deliveries/dlv_1:retry", ``, 404, "dlv_1"},
		{"POST /deliveries/" + delivered.GetId() + ":cancel", ``, 400, "pending"},
		{"POST /endpoints/e:replay", `{"from": "2026-03-04", "until": "2026-03-03"}`, 400, "until"},
		{"POST /endpoints/e:replay", `{"states": ["failed"]}`, 400, "states"},
		{"POST /endpoints/none:replay", ``, 404, "none"},
		{"POST /endpoints/e:rotateSecret", `{"secret": "short"}`, 400, "secret"},
		{"POST /endpoints/e:rotateSecret", `{"overlap": "-1s"}`, 400, "overlap"},
		{"POST /endpoints/none:test", ``, 404, "none"},
	}
}
