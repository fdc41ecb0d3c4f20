package cli_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// rawReceiver returns a receiver that gets the tenant's events in order and without an envelope.
func rawReceiver(t *testing.T, tenant *harness.Tenant) *harness.Receiver {
	receiver := harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, RawBody: true, Policy: &pb.Policy{Ordered: new(true)}})
	return receiver
}

func bodies(requests []harness.Request) []string {
	all := make([]string, len(requests))
	for i, request := range requests {
		all[i] = string(request.Body)
	}
	return all
}

func publishOne(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	receiver := rawReceiver(t, tenant)
	const exact = `{"z":1, "n":9007199254740993,"f":1.10,"s":"<&> æ😀"}`

	once := []string{
		"publish", "invoice.paid", exact, "--reference", "order-1042", "--subjects", "a,b", "--idempotency-key", "k",
	}
	event := find(t, `evt_\w+`, sh.ok(once...))
	has(t, sh.ok(once...), "Published before", event)
	sh.ok("publish", "report.ready", "--file", harness.WriteFile(t, "report.xml", "<a/>\r\n"), "--content-type",
		"text/xml")
	sh.piping(`{"from":"a pipe"}`).ok("publish", "invoice.paid")

	requests := receiver.Await(3)
	require.Equal(t, []string{exact, "<a/>\r\n", `{"from":"a pipe"}`}, bodies(requests))
	require.Equal(t, "text/xml", requests[1].Header.Get("Content-Type"))

	tenant.AwaitState(requests[0].ID(), harness.Delivered)
	has(t, sh.ok("events", "show", event), "invoice.paid", "a, b", "order-1042", requests[0].ID())
	require.Equal(t, exact, sh.ok("events", "payload", event))
	has(t, sh.fails(exitRefused, "publish", "invoice.paid", "{total: 1}"), "JSON", "--content-type")
	has(t, sh.fails(exitRefused, "publish", "invoice.paid", "-f", harness.WriteFile(t, "export.json", "")),
		"export.json is empty", "give ''")

	later := &pb.PublishResponse{}
	began := time.Now()
	sh.decode(later, "publish", "invoice.due", "", "--deliver-at", "1d")
	due := tenant.AwaitState(later.GetDeliveryIds()[0], harness.Pending).GetNextAttemptAt().AsTime()
	require.WithinRange(t, due, began.Add(24*time.Hour-time.Second), time.Now().Add(24*time.Hour))

	asAdmin(t, sys).ok("events", "erase", later.GetId(), "--yes")
	tenant.AwaitState(later.GetDeliveryIds()[0], harness.Cancelled)
}

func publishUpload(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	large := strings.Repeat("\x00\xff\xfe,", 300_000)
	args := []string{"publish", "scan.ready", "--content-type", "image/tiff"}
	has(t, sh.piping(large).fails(exitRefused, args...), "1 MiB", "--upload")

	published := &pb.PublishResponse{}
	sh.piping(large).decode(published, append(args, "--upload")...)
	tenant.AwaitState(published.GetDeliveryIds()[0], harness.Delivered)
	require.True(t, large == sh.ok("events", "payload", published.GetId()), "the payload came back changed")
}

func publishLines(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	receiver := rawReceiver(t, tenant)
	mixed := sh.exits(exitRefused, "publish", "--file",
		harness.WriteFile(t, "events.jsonl", `{"type": "a", "body": {"n": 1.10}}

{"type": "a", "body": {"n": 3}
{"body": {"n": 4}}
{"type": "a", "remarks": "x"}
{"type": "b", "content_type": "text/plain", "body": "six"}`))
	has(t, mixed.stderr, "line 3: is not a JSON object", "line 4: type", "line 5: remarks", "refused 3 lines",
		"send only these again")
	require.Equal(t, "Published 2 events.\n", mixed.stdout)
	require.Equal(t, []string{`{"n": 1.10}`, "six"}, bodies(receiver.Await(2)))

	list := sh.piping("[\n  {\"n\": 1},\n  {\"n\": 2}\n]\n").exits(exitRefused, "publish", "a", "--lines")
	has(t, list.stdout+list.stderr, "Published 0 events", "line 1 begins JSON that goes on over several lines", "jq -c")

	t.Log("Over several batches the numbers stay right, and the command is safe to repeat.")
	var lines strings.Builder
	for n := range 520 {
		fmt.Fprintf(&lines, "{\"n\":%d}\n", n)
	}
	sh, _ = asTenant(t, sys)
	args := []string{"publish", "counted", "--lines", "--idempotency-key", "import"}
	screen := sh.onTerminal(append(args, "--file", harness.WriteFile(t, "bodies.txt", lines.String()))...)
	has(t, screen, "Publishing", "%", "Published 520 events.")

	again := sh.piping(lines.String()+"oops\n{}\n").exits(exitRefused, args...)
	require.Equal(t, "Published 1 event; 520 more had been published before.\n", again.stdout)
	require.True(t, strings.HasPrefix(again.stderr, "line 521: "), "no bar goes into a pipe: %q", again.stderr)
}
