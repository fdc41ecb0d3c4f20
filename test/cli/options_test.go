package cli_test

import (
	"testing"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func deliveryOptionFlags(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	receiver := harness.NewReceiver(t)
	sh.ok("endpoints", "create", receiver.URL, "--id", "e", "--ordered", "--order-by", "subject",
		"--batch-max-events", "50", "--batch-max-wait", "2s")
	has(t, sh.ok("endpoints", "show", "e"), "each subject in order", "batches of up to 50, after at most 2s")
	sh.ok("endpoints", "update", "e", "--batch-max-events", "0", "--ordered=false",
		"--transform", "@"+harness.WriteFile(t, "t.cel", "// A comment.\r\n// Another.\r{'body': {'text': body.title}}\r\n"))
	require.Nil(t, getEndpoint(t, tenant, "e").GetEffectivePolicy().GetBatch())

	has(t, sh.ok("endpoints", "test-transform", "e", `{"title": "Hi"}`), "application/json", `{"text":"Hi"}`)
	empty := "@" + harness.WriteFile(t, "empty.cel", "\n")
	has(t, sh.run("endpoints", "update", "e", "--transform", empty).stderr, "empty.cel is empty")
	has(t, sh.fails(1, "endpoints", "test-transform", "e", `{}`), "no such key: title")
	sh.ok("publish", "a", `{"title": "Hello"}`, "--header", "X-Trace: 7")
	request := receiver.Await(1)[0]
	require.JSONEq(t, `{"text": "Hello"}`, string(request.Body))
	require.Equal(t, "7", request.Header.Get("X-Trace"))
	has(t, sh.ok("endpoints", "test-transform", "e", "--delivery", request.ID(), "--transform", "{'body': type}"), "a")
}

func deliveryOptionsInApply(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	apply := func(a, b string) string {
		return asAdmin(t, sys).piping(`tenants:
- id: `+tenant.ID+`
  endpoints:
  - {id: a, url: "https://receiver.test/a", policy: {ordered: true`+a+`}}
  - {id: p, polling: true}
  - id: b
    url: https://receiver.test/b
`+b).ok("apply", "-f", "-")
	}
	const options, transform = ", order_by: subject, batch: {max_events: 5}", "    transform: |\n      {'body': body}\n"
	has(t, apply(options, transform), "Made 3 changes")
	has(t, apply(options, transform), "Made 0 changes")
	has(t, apply("", ""), "Made 0 changes")
	has(t, apply(", order_by: null, batch: null", "    transform: null\n"), "Made 2 changes")
	require.Nil(t, getEndpoint(t, tenant, "a").GetPolicy().GetBatch())
	require.Empty(t, getEndpoint(t, tenant, "b").GetTransform())
}

func pollAndAck(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	has(t, sh.ok("endpoints", "create", "--id", "e", "--polling"), "ringback listen --poll e")
	has(t, sh.ok("endpoints", "list"), "(polling)")
	id := tenant.Send(`{"total": 120}`)
	has(t, sh.ok("endpoints", "poll", "e", "--wait", "50s"), id, `{"total": 120}`)
	has(t, sh.ok("endpoints", "ack", "e", id), "Acknowledged 1 event")
	tenant.AwaitState(id, harness.Delivered)
	has(t, sh.ok("deliveries", "show", id), "Acknowledged")

	tenant.Send(`{"n": 9007199254740993}`)
	has(t, sh.ok("endpoints", "poll", "e", "--wait", "50s", "--json"), `"data":{"n":9007199254740993}`)
}

func listenPollsAndForwards(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	endpoint := tenant.Endpoint(&pb.Endpoint{Id: "e", Polling: true})
	local := harness.NewReceiver(t, harness.Status(500), harness.Status(204))
	listener := sh.start("listen", "--poll", "e", "--forward", local.URL+"/in", "--lease", "2s")
	id := tenant.Publish(&pb.Event{
		Type: "a", Body: []byte(`{ "n": 1.0 }`), Headers: map[string]string{"X-Trace": "7"},
	}).GetDeliveryIds()[0]
	tenant.AwaitState(id, harness.Delivered)
	listener.AwaitLog(t, "204")
	has(t, listener.Log(), "500; it comes again within 2s")
	listener.Stop(t)

	verifier, err := standardwebhooks.NewWebhook(endpoint.GetSecret())
	require.NoError(t, err)
	for _, request := range local.Requests() {
		require.NoError(t, verifier.Verify(request.Body, request.Header))
		require.Equal(t, []string{id, "/in", "7"}, []string{request.ID(), request.URI, request.Header.Get("X-Trace")})
		require.Contains(t, string(request.Body), `"data":{ "n": 1.0 }`)
	}

	// Without --forward the events are printed, and a key with only the scope poll is enough.
	printer := sh.with("RINGBACK_KEY="+tenant.Key(pb.Scope_SCOPE_POLL).GetSecret()).start("listen", "--poll", "e")
	tenant.AwaitState(tenant.Send(`{"total":120}`), harness.Delivered)
	has(t, printer.Log(), `"data":{"total":120}`, "✓ the signature is right")
	printer.Stop(t)

	has(t, sh.fails(2, "listen", "--forward", local.URL), "--forward needs --poll")
	tenant.Endpoint(&pb.Endpoint{Id: "pushed", Url: local.URL})
	has(t, sh.run("listen", "--poll", "pushed").stderr, "not a polling endpoint")
}
