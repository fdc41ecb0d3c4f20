package svix

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/svix/svix-webhooks/go/models"

	"github.com/ringback-dev/ringback/test/harness"
)

func errorFormats(t *testing.T, sys *harness.System) {
	a, url := newApp(t, sys), harness.NewReceiver(t).URL
	endpoint := a.path + "/endpoint/" + a.endpoint(models.EndpointIn{Url: url})
	for _, c := range []struct{ method, path, body, location string }{
		{"POST", "/api/v1/app", `{`, "body"},
		{"POST", "/api/v1/app", `[]`, "body"},
		{"POST", "/api/v1/app", `{}`, "body name"},
		{"POST", "/api/v1/app", `{"name": 7}`, "body name"},
		{"PATCH", a.path, `{"name": null}`, "body name"},
		{"PATCH", a.path, `{"metadata": {"a": "` + strings.Repeat("x", 4096) + `"}}`, "body metadata"},
		{"PATCH", endpoint, `{"url": "ftp://receiver.test/"}`, "body url"},
		{"PATCH", endpoint, `{"uid": "ep_1"}`, "body uid"},
		{"PATCH", endpoint, `{"channels": []}`, "body channels"},
		{"PATCH", endpoint, `{"eventTypes": ["not.registered"]}`, "body eventTypes"},
		{"PATCH", endpoint, `{"version": 0}`, "body version"},
		{"POST", a.path + "/endpoint", `{"url": "` + url + `", "secret": "short"}`, "body secret"},
		{"POST", endpoint + "/secret/rotate", `{"key": "short"}`, "body key"},
		{"POST", endpoint + "/secret/rotate", `{"gracePeriodSeconds": 604801}`, "body gracePeriodSeconds"},
		{"POST", endpoint + "/recover", `{}`, "body since"},
		{"POST", a.path + "/msg", `{"eventType": "a", "payload": []}`, "body payload"},
		{"POST", a.path + "/msg", `{"eventType": "a b", "payload": {}}`, "body eventType"},
		{"POST", a.path + "/msg", `{"eventType": "a", "payload": {}, "eventId": "msg_1"}`, "body eventId"},
		{"POST", a.path + "/msg", `{"payloadRetentionPeriod": 4}`, "body payloadRetentionPeriod"},
		{"POST", "/api/v1/auth/app-portal-access/" + a.id, `{"expiry": 0}`, "body expiry"},
		{"GET", a.path + "/msg?limit=251", "", "query limit"},
	} {
		var body struct {
			Detail []struct {
				Loc       []string
				Msg, Type string
			}
		}
		response := sys.Admin.REST(t, c.method, c.path, c.body)
		require.Equal(t, 422, response.Status, "%s", response.Body)
		require.NoError(t, json.Unmarshal(response.Body, &body))
		require.Equal(t, strings.Fields(c.location), body.Detail[0].Loc, "%s", response.Body)
		require.Equal(t, "value_error", body.Detail[0].Type)
	}

	for _, c := range []struct {
		method, path, code string
		status             int
	}{
		{"GET", a.path + "/msg?before=yesterday", "generic_error", 400},
		{"GET", a.path + "/msg?iterator=x", "generic_error", 400},
		{"GET", a.path + "/msg?channel=%ff", "generic_error", 400},
		{"GET", endpoint + "/stats?since=2020-01-01T00:00:00Z", "invalid_range", 400},
		{"GET", a.path + "/msg/nothing", "not_found", 404},
		{"GET", "/api/v1/app/%ff", "not_found", 404},
		{"GET", "/api/v1/nothing", "not_found", 404},
		{"GET", "/api/v1//app", "not_found", 404},
		{"DELETE", "/api/v1/app", "method_not_allowed", 405},
		{"GET", endpoint + "/transformation", "not_implemented", 501},
		{"POST", a.path + "/msg/expunge-all-contents", "not_implemented", 501},
		{"GET", "/api/v1/operational-webhook/endpoint", "not_implemented", 501},
		{"GET", "/ingest/api/v1/source", "not_implemented", 501},
	} {
		body := decoded(t, sys.Admin.REST(t, c.method, c.path, ""), c.status)
		require.Equal(t, c.code, body["code"], c.path)
		require.NotEmpty(t, body["detail"])
	}
	for _, credentials := range []harness.Credentials{"", harness.Bearer("wrong")} {
		require.Equal(t, "authentication_failed",
			decoded(t, sys.Client(credentials).REST(t, "POST", "/api/v1/app", "{"), 401)["code"])
	}
	// The server answers before it has the body, so the client is made to wait for that answer.
	tooLarge := sys.Admin.REST(t, "POST", a.path+"/msg", strings.Repeat(" ", 2<<20+1), "Expect", "100-continue")
	require.Equal(t, "payload_too_large", decoded(t, tooLarge, 413)["code"])
}

func otherRoutes(t *testing.T, sys *harness.System) {
	anonymous := sys.Client("")
	require.NoError(t, newClient(t, sys, "none").Health.Get(t.Context()))
	require.Equal(t, object{"status": "ok"}, decoded(t, anonymous.REST(t, "GET", "/api/v1/health/", ""), 200)["ingest"])
	require.Equal(t, 200, anonymous.REST(t, "HEAD", "/api/v1/health", "").Status)
	require.Equal(t, 204, anonymous.REST(t, "GET", "/api/v1/health/ping", "").Status)
	require.Equal(t, 204, sys.Admin.REST(t, "POST", "/api/v1/admin/redrive-dlq", "").Status)
}
