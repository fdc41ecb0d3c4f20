package svix

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	svix "github.com/svix/svix-webhooks/go"
	"github.com/svix/svix-webhooks/go/models"

	"github.com/ringback-dev/ringback/test/harness"
)

func messages(t *testing.T, sys *harness.System) {
	a, ctx := newApp(t, sys), t.Context()
	receivers := map[string]*harness.Receiver{}
	for range 2 {
		receiver := harness.NewReceiver(t)
		receivers[a.endpoint(models.EndpointIn{Url: receiver.URL})] = receiver
	}
	const payload = `{ "z": 1.50, "a": "<\u00e6>" }`
	created := decoded(t, sys.Admin.REST(t, "POST", a.path+"/msg",
		`{"eventType": "a.b", "eventId": "order-1", "channels": ["eu"], "tags": ["x"], "payload": `+payload+`}`), 202)
	require.Regexp(t, `^msg_\w{27}$`, created["id"])
	require.Equal(t, created, decoded(t, sys.Admin.REST(t, "GET", a.path+"/msg/order-1", ""), 200))
	for id, receiver := range receivers {
		request := receiver.Await(1)[0]
		require.Equal(t, payload, string(request.Body))
		require.Equal(t, "application/json", request.Header.Get("Content-Type"))
		require.Equal(t, created["id"], request.Header.Get("svix-id"))
		require.NoError(t, verify(t, must(a.Endpoint.GetSecret(ctx, a.id, id))(t).Key, request))
	}

	id := created["id"].(string)
	require.Equal(t, object{"z": 1.5, "a": "<æ>"}, must(a.Message.Get(ctx, a.id, id, nil))(t).Payload)
	require.Empty(t, must(a.Message.Get(ctx, a.id, id, &svix.MessageGetOptions{WithContent: new(false)}))(t).Payload)
	require.Equal(t, 404, statusOf(a.Message.Get(ctx, newApp(t, sys).id, id, nil)))
	require.NoError(t, a.Message.ExpungeContent(ctx, a.id, "order-1"))
	require.Equal(t, object{"expired": true}, must(a.Message.List(ctx, a.id, nil))(t).Data[0].Payload)
	for endpoint := range receivers {
		resent := sys.Admin.REST(t, "POST", a.path+"/msg/"+id+"/endpoint/"+endpoint+"/resend", "")
		require.Equal(t, "missing_payload", decoded(t, resent, 400)["code"])
	}
}

func rawAndLargePayloads(t *testing.T, sys *harness.System) {
	a, receiver := newApp(t, sys), harness.NewReceiver(t)
	secret := must(a.Endpoint.GetSecret(t.Context(), a.id, a.endpoint(models.EndpointIn{Url: receiver.URL})))(t).Key
	large := strings.Repeat("x", 1900<<10)
	for n, c := range []struct {
		body, wantType string
		contentType    *string
		read           object
	}{
		{`{"a":  1}`, "application/json", nil, object{"a": 1.0}},
		{"not JSON", "application/json", nil, object{"raw": "not JSON"}},
		{"<a/>", "text/xml", new("text/xml"), object{"raw": "<a/>"}},
		{`{"a":"` + large + `"}`, "application/json", nil, object{"a": large}},
	} {
		id := a.send(*svix.NewMessageInRaw("raw", c.body, c.contentType))
		request := receiver.Await(n + 1)[n]
		require.True(t, c.body == string(request.Body), "body %d differs", n)
		require.Equal(t, c.wantType, request.Header.Get("Content-Type"))
		require.NoError(t, verify(t, secret, request))
		require.Equal(t, c.read, must(a.Message.Get(t.Context(), a.id, id, nil))(t).Payload)
	}
}

func channelsAndTypes(t *testing.T, sys *harness.System) {
	a, url := newApp(t, sys), harness.NewReceiver(t).URL
	paid := a.eventType()
	all := a.endpoint(models.EndpointIn{Url: url})
	europe := a.endpoint(models.EndpointIn{Url: url, Channels: []string{"de", "fr"}})
	typed := a.endpoint(models.EndpointIn{Url: url, FilterTypes: []string{paid}})
	reached := func(in models.MessageIn) []string {
		page := must(a.MessageAttempt.ListAttemptedDestinations(t.Context(), a.id, a.send(in), nil))(t)
		return idsOf(page.Data, func(e models.MessageEndpointOut) string { return e.Id })
	}
	require.Equal(t, []string{all}, reached(models.MessageIn{}))
	require.Equal(t, []string{all}, reached(models.MessageIn{Channels: []string{"us"}}))
	require.Equal(t, []string{typed, europe, all},
		reached(models.MessageIn{EventType: paid, Channels: []string{"us", "fr"}}))
}

func eventIDsAreUnique(t *testing.T, sys *harness.System) {
	a, ctx := newApp(t, sys), t.Context()
	in := models.MessageIn{EventType: "a", Payload: object{}, EventId: new("order-1")}
	statuses := concurrently(5, func() int { return statusOf(a.Message.Create(ctx, a.id, in, nil)) })
	require.ElementsMatch(t, []int{0, 409, 409, 409, 409}, statuses)
	require.NoError(t, a.Message.ExpungeContent(ctx, a.id, "order-1"))
	require.Equal(t, 409, statusOf(a.Message.Create(ctx, a.id, in, nil)))
	require.Len(t, must(a.Message.List(ctx, a.id, nil))(t).Data, 1)
	newApp(t, sys).send(in)
}
