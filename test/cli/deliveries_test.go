package cli_test

import (
	"encoding/json"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func listFilters(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	tenant.Endpoint(&pb.Endpoint{Id: "good", Url: harness.NewReceiver(t).URL, EventTypes: []string{"paid"}})
	tenant.Endpoint(&pb.Endpoint{
		Id: "bad", Url: harness.NewReceiver(t, harness.Status(503)).URL, EventTypes: []string{"sent"},
		Policy: harness.Retries(),
	})
	paid := tenant.AwaitState(tenant.Publish(&pb.Event{Type: "paid", Reference: "order-1"}).GetDeliveryIds()[0],
		harness.Delivered)
	sent := tenant.AwaitState(tenant.Publish(&pb.Event{Type: "sent", Reference: "order-2"}).GetDeliveryIds()[0],
		harness.Expired)
	between := sent.GetCreatedAt().AsTime().In(time.FixedZone("", 3600)).Format("2006-01-02 15:04:05.999999999-07:00")

	require.Regexp(t, `^ID +STATE +TYPE +ENDPOINT .*\n`+
		sent.GetId()+` +expired +sent +bad .* 1 +503 Service Unavailable +order-2\n`+
		paid.GetId()+` +delivered +paid +good .* 1 +200 OK +order-1\n$`, sh.ok("deliveries", "list", "--since", "1h"))
	for flag, want := range map[string]*pb.Delivery{
		"--state=Shelved,EXPIRED": sent, "--endpoint=good": paid, "--event=" + sent.GetEventId(): sent,
		"--reference=order-1": paid,
		"--type=sent":         sent, "--since=" + between: sent, "--until=" + between: paid, "--limit=1": sent,
	} {
		require.Equal(t, []string{want.GetId()}, sh.ids("deliveries", "list", flag), flag)
	}
	require.Equal(t, "[]\n", sh.ok("deliveries", "list", "--until", "1h", "--json"))
	has(t, asAdmin(t, sys).ok("deliveries", "list", "--event", paid.GetEventId()), tenant.ID+"/good")
}

func listFetchesAllPages(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	events := slices.Repeat([]*pb.Event{{Type: "later", DeliverAt: timestamppb.New(time.Now().Add(time.Hour))}}, 510)
	published, err := tenant.API.PublishBatch(t.Context(), &pb.PublishBatchRequest{TenantId: tenant.ID, Events: events})
	require.NoError(t, err)
	var want []string
	for _, result := range slices.Backward(published.GetResults()) {
		want = append(want, result.GetDeliveryIds()...)
	}
	tenant.AwaitCount(harness.Pending, len(events))
	require.Equal(t, want, sh.ids("deliveries", "list"))
}

func showRetryCancel(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	receiver := harness.NewReceiver(t, harness.Body(500, "the ledger is locked"), harness.Status(503))
	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: receiver.URL, Policy: harness.Retries(10*time.Millisecond, 2*time.Hour)})
	id := tenant.Send("{}")
	d := tenant.AwaitDelivery(id, func(d *pb.Delivery) bool { return d.GetAttemptCount() == 2 })

	has(t, asAdmin(t, sys).ok("deliveries", "show", id), id, "pending", tenant.ID+"/crm",
		"  1  ", "500 Internal Server Error", "POST "+receiver.URL, "│ the ledger is locked",
		"  2  ", "503 Service Unavailable",
		"Why   The receiver is down or overloaded",
		"Next  Attempt 3 is due in 2 h, at "+d.GetNextAttemptAt().AsTime().Format(time.DateTime)+" UTC")

	sh.ok("deliveries", "cancel", id)
	tenant.AwaitState(id, harness.Cancelled)
	has(t, sh.exits(exitFailed, "deliveries", "retry", id).stdout, "is cancelled", "  3  ", "503", "by hand",
		"unless you retry it")

	receiver.SetResponses(harness.Status(204))
	const unknown = "dlv_01JB8ZQ4T5M2X7K9R3W6YV0001"
	both := sh.exits(exitNotFound, "deliveries", "retry", unknown, id)
	has(t, both.stderr, unknown, "not found", "1 of 2 failed")
	has(t, both.stdout, "is delivered", "  4  ", "204 No Content")

	var shown struct {
		Delivery struct{ State string }
		Attempts []struct {
			Status int `json:"status_code"`
		}
	}
	require.NoError(t, json.Unmarshal([]byte(sh.ok("deliveries", "show", id, "--json")), &shown))
	require.Equal(t, "DELIVERY_STATE_DELIVERED", shown.Delivery.State)
	require.Len(t, shown.Attempts, 4)
	require.Equal(t, 204, shown.Attempts[3].Status)
}

func replay(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	receiver := harness.NewReceiver(t, harness.Status(500))
	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: receiver.URL, Policy: harness.Retries()})
	tenant.SendMany("paid", 3)
	tenant.AwaitCount(harness.Expired, 3)
	receiver.SetResponses(harness.Status(200))

	has(t, sh.ok("deliveries", "replay", "crm", "--since", "2h", "--until", "1h"), "nothing to replay")
	has(t, sh.onTerminal("deliveries", "replay", "crm", "--since", "1h"), "Replaying", "%", "Replayed 3 deliveries")
	tenant.AwaitCount(harness.Delivered, 3)
}

func tail(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	receiver := harness.NewReceiver(t, harness.Status(200), harness.Status(429))
	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: receiver.URL, Policy: harness.Retries(3 * time.Hour)})
	all, failures := sh.start("tail"), sh.start("tail", "--endpoint", "crm", "--failed", "--json")
	all.AwaitLog(t, "Waiting for attempts")
	failures.AwaitLog(t, "Waiting for attempts")

	good := tenant.Send("{}")
	all.AwaitLog(t, "delivered")
	bad := tenant.Send("{}")
	all.AwaitLog(t, "next in 3 h")
	has(t, all.Log(), good, "test.event → crm  #1 200 OK", bad, "#1 429 Too Many Requests")
	failures.AwaitLog(t, `"status_code":429`)
	require.NotContains(t, failures.Log(), good)

	all.Signal(t, syscall.SIGINT)
	require.Zero(t, all.Wait(t))
}

func status(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: harness.NewReceiver(t).URL})
	tenant.AwaitState(tenant.Send("{}"), harness.Delivered)
	tenant.Pause("crm")
	tenant.AwaitState(tenant.Send("{}"), harness.Pending)

	own := []string{
		"Backlog", "1 delivery, the oldest for", "1 attempt, 100% succeeded", "Needs attention", "/crm", "paused",
	}
	has(t, sh.ok("status"), own...)
	has(t, sh.ok("stats", "crm", "--window", "1h", "--step", "30m"), "FROM", "ATTEMPTS", "In all", "1 attempt")

	var whole result
	// On a busy machine the history can lag, which status correctly reports as a problem.
	harness.Await(t, func() bool {
		whole = asAdmin(t, sys).run("status", "--tenant", tenant.ID)
		return whole.code == 0
	}, "the installation is not healthy")
	has(t, whole.stdout, append([]string{"all is well", "Dispatchers  1", "Queues"}, own...)...)
}
