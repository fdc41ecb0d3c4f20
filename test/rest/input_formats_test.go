package rest

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const byteOrderMark = "\uFEFF"

func asUTF16(order binary.AppendByteOrder, text string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

// encodings returns text in the encodings that editors and shells produce.
func encodings(text string) []string {
	return []string{
		text, byteOrderMark + text,
		asUTF16(binary.LittleEndian, byteOrderMark+text), asUTF16(binary.BigEndian, byteOrderMark+text),
		asUTF16(binary.LittleEndian, text),
	}
}

func jsonTypes() []string {
	return []string{
		"application/json", "application/json; charset=utf-8", "Application/JSON", "application/x-www-form-urlencoded",
		"",
	}
}

func eventBodies(t *testing.T, sys *harness.System) {
	const body = "\r\n{\r\n\r\n\t\"name\": \"Blåbær 🫐\"\r\n}\r\n\r\n"
	tenant, receiver, sent := sys.Tenant(t), harness.NewReceiver(t), 0
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, RawBody: true})
	for i, saved := range encodings(body) {
		for j, contentType := range jsonTypes() {
			sent++
			if (i+j)%2 == 0 {
				tenant.Publish(&pb.Event{Body: []byte(saved), ContentType: contentType})
			} else {
				ok(t, tenant.API.REST(t, "POST", tenant.Path+"/events?type=t", saved, "Content-Type", contentType))
			}
		}
	}
	tenant.Publish(&pb.Event{
		Body: []byte(asUTF16(binary.LittleEndian, byteOrderMark+body)), ContentType: "application/json; charset=UTF-16",
	})
	for _, request := range receiver.Await(sent + 1) {
		require.Equal(t, body, string(request.Body))
		require.Regexp(t, `(?i)^application/json(; charset=utf-8)?$`, request.Header.Get("Content-Type"))
	}
}

func nonJSONBodiesAreUnchanged(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	for _, c := range []struct{ body, declared, served string }{
		{byteOrderMark + "<a/>\r\n", "text/xml;charset=UTF-8", "text/xml;charset=UTF-8"},
		{asUTF16(binary.LittleEndian, byteOrderMark+"{}"), "text/plain; charset=utf-16", "text/plain; charset=utf-16"},
		{"a=1&b=2", "application/x-www-form-urlencoded", "application/x-www-form-urlencoded"},
		{"\xff\xfe\x00", "", "application/octet-stream"},
	} {
		event := awaitEvent(t, tenant,
			ok(t, tenant.API.REST(t, "POST", tenant.Path+"/events?type=t", c.body, "Content-Type", c.declared)))
		payload := tenant.API.REST(t, "GET", tenant.Path+"/events/"+event["id"].(string)+"/payload", "")
		require.Equal(t, c.body, string(payload.Body))
		require.Equal(t, c.served, payload.Header.Get("Content-Type"))
	}
}

func jsonRequests(t *testing.T, sys *harness.System) {
	const request = "\r\n{\r\n\r\n\t\"url\": \"https://receiver.test/\", \"eventTypes\": [\"a.*\"], " +
		"\"description\": \"Blåbær 🫐\", \"filter\": null\r\n}\r\n"
	tenant := sys.Tenant(t)
	id := tenant.Endpoint(&pb.Endpoint{Url: "https://other.test/"}).GetId()
	want := object{"url": "https://receiver.test/", "event_types": []any{"a.*"}, "description": "Blåbær 🫐"}
	for i, saved := range encodings(request) {
		require.Subset(t,
			ok(t, tenant.API.REST(t, "POST", tenant.Path+"/endpoints", saved, "Content-Type", jsonTypes()[i])), want)
		ok(t, tenant.API.REST(t, "PATCH", tenant.Path+"/endpoints/"+id, `{"description": ""}`))
		require.Subset(t,
			ok(t, tenant.API.REST(t, "PATCH", tenant.Path+"/endpoints/"+id, saved, "Content-Type", jsonTypes()[i])), want)
	}
}

func urls(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	for typed, saved := range map[string]string{
		"\t https://receiver.test/a\r\n":         "https://receiver.test/a",
		"\u00a0https://receiver.test/a\u00a0":    "https://receiver.test/a",
		"HTTPS://receiver.test/A":                "https://receiver.test/A",
		"https://receiver.test/a?b=%2f#section":  "https://receiver.test/a?b=%2f",
		"https://bücher.test/blå?navn=bjørn&a=|": "https://xn--bcher-kva.test/bl%C3%A5?navn=bj%C3%B8rn&a=|",
	} {
		require.Equal(t, saved, tenant.Endpoint(&pb.Endpoint{Url: typed}).GetUrl())
		body, err := json.Marshal(object{"url": typed})
		require.NoError(t, err)
		require.Equal(t, saved, ok(t, tenant.API.REST(t, "POST", tenant.Path+"/endpoints", string(body)))["url"])
	}

	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: " " + strings.ToUpper(receiver.URL) + "/blå?a=%2f#section "})
	tenant.Send(`{}`)
	require.Equal(t, "/bl%C3%A5?a=%2f", receiver.Await(1)[0].URI)
}

func names(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	for _, name := range []string{`"dps"`, `"DPS"`, `"Dps"`, `"PROFILE_DPS"`, `"profile_dps"`, `2`} {
		created := ok(t, tenant.API.REST(t, "POST", tenant.Path+"/endpoints",
			`{"url": "https://receiver.test/", "event_types": ["none"], "profile": `+name+`}`))
		require.Equal(t, "PROFILE_DPS", created["profile"])
	}
	key := ok(t, sys.Admin.REST(t, "POST", tenant.Path+"/keys", `{"scopes": ["Publish", "scope_read"]}`))
	require.Equal(t, []any{"SCOPE_PUBLISH", "SCOPE_READ"}, key["scopes"])

	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL, Subjects: []string{"0000-0002-1694-233x"}})
	id := tenant.Publish(&pb.Event{Subjects: []string{"0000-0002-1694-233X"}}).GetDeliveryIds()[0]
	tenant.AwaitState(id, harness.Delivered)
	for states, want := range map[string][]any{
		"delivered": {id}, "DELIVERED": {id}, "Delivery_State_Delivered": {id}, "pending,delivered": {id},
		"pending&states=delivered": {id}, "Pending": nil,
	} {
		require.Equal(t, want,
			column(ok(t, tenant.API.REST(t, "GET", tenant.Path+"/deliveries?states="+states, ""))["deliveries"], "id"), states)
	}
}

func times(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	id := tenant.Endpoint(&pb.Endpoint{Url: "https://receiver.test/", EventTypes: []string{"none"}}).GetId()
	for typed, meant := range map[string]string{
		"2026-03-03T09:05:09+01:00":     "2026-03-03T08:05:09Z",
		"2026-03-03T03:05:09-0500":      "2026-03-03T08:05:09Z",
		"2026-03-03T08:05:09.25Z":       "2026-03-03T08:05:09.250Z",
		"2026-03-03 08:05:09":           "2026-03-03T08:05:09Z",
		"2026-03-03 09:05:09.000250+01": "2026-03-03T08:05:09.000250Z",
		"2026-03-03t08:05:09z":          "2026-03-03T08:05:09Z",
		"2026-03-03":                    "2026-03-03T00:00:00Z",
	} {
		// People often leave a plus sign unescaped.
		for _, query := range []string{url.QueryEscape(typed), strings.ReplaceAll(typed, " ", "%20")} {
			published := ok(t, tenant.API.REST(t, "POST", tenant.Path+"/events?type=t&occurred_at="+query, ""))
			require.Equal(t, meant, awaitEvent(t, tenant, published)["occurred_at"], query)
		}
		require.Equal(t, meant,
			ok(t, tenant.API.REST(t,
				"POST", tenant.Path+"/endpoints/"+id+":replay", fmt.Sprintf(`{"from": %q}`, typed)))["from"])
	}
}

func durations(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	created := ok(t, tenant.API.REST(t, "POST", tenant.Path+"/endpoints",
		`{"url": "https://receiver.test/", `+
			`"policy": {"retryDelays": ["1.5s", "250ms", "5m", "1h30m"], "expire_after": "7d"}}`))
	require.Equal(t, object{"retry_delays": []any{"1.500s", "0.250s", "300s", "5400s"}, "expire_after": "604800s"},
		created["policy"])
}
