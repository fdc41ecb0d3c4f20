package rest

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func batchBodiesAsJSON(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, RawBody: true})
	path := "/v1/tenants/" + tenant.ID + "/events:batch"
	for i, body := range []string{`{"z": 1.50,  "body": {"n": 12345678901234567890}, "a": "\u00e9<"}`, "[1,\n 2]"} {
		ok(t, tenant.API.REST(t, "POST", path, `{"events": [{"body" : `+body+` , "type": "a"}]}`))
		request := receiver.Await(i + 1)[i]
		require.Equal(t, body, string(request.Body))
		require.Contains(t, request.Header.Get("Content-Type"), "application/json")
	}
	for body, advice := range map[string]string{
		`{"events": [{"type": "a", "body": "{\"n\": 1}"}]}`: "a JSON object or list without quotes",
		`{"events": [{"type": "a", "data": {}}]}`:           "type, body",
		`[{"type": "a"}]`: "events",
	} {
		requireError(t, tenant.API.REST(t, "POST", path, body), 400, advice)
	}
}

func typeInTheBody(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	path := "/v1/tenants/" + tenant.ID + "/events"
	requireError(t, tenant.API.REST(t, "POST", path, `{"type": "a", "body": {}}`), 400,
		"type: is required", "POST "+path+"?type=", path+":batch")
}

func oneDayRange(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	day := tenant.AwaitState(tenant.Send(`{}`), harness.Delivered).GetCreatedAt().AsTime().Format(time.DateOnly)
	path := "/v1/tenants/" + tenant.ID + "/deliveries?from=" + day + "&until=" + day
	require.Len(t, ok(t, tenant.API.REST(t, "GET", path, ""))["deliveries"], 1)
}

func errorsSayWhatToDo(t *testing.T, sys *harness.System) {
	tenant, url := sys.Tenant(t), harness.NewReceiver(t).URL
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: url})
	for _, c := range []badCall{
		{"GET /endpoints/nobody", "", 404, "check the id"},
		{"GET /deliveries?state=pending", "", 400, "states"},
		{"GET /deliveries?from=2026-03-04&until=2026-03-03", "", 400, "give the earlier time as from"},
		{"POST /endpoints", `{"id": "e", "url": "` + url + `"}`, 409, "choose another id"},
		{"POST /endpoints", `{"endpoint": {}}`, 400, "url"},
		{"PATCH /endpoints/e", `{"id": "f"}`, 400, "create a new endpoint"},
	} {
		method, path, _ := strings.Cut(c.route, " ")
		requireError(t, tenant.API.REST(t, method, "/v1/tenants/"+tenant.ID+path, c.body), c.status, c.words)
	}
}
