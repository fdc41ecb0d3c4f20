package console_test

import (
	"testing"
	"time"

	"github.com/go-rod/rod/lib/input"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func (b *tab) enter() {
	b.t.Helper()
	b.navigate(func() { require.NoError(b.t, b.page.Keyboard.Type(input.Enter)) })
}

func overview(t *testing.T, s site) {
	tenant, good, bad := s.Tenant(t), harness.NewReceiver(t), harness.NewReceiver(t, harness.Status(503))
	tenant.Endpoint(&pb.Endpoint{Id: "a-well", Url: good.URL, EventTypes: []string{"good"}})
	tenant.Endpoint(&pb.Endpoint{Id: "b-resting", Url: good.URL, EventTypes: []string{"bad"}})
	tenant.Endpoint(&pb.Endpoint{
		Id: "c-broken", Url: bad.URL, EventTypes: []string{"bad"}, Policy: harness.Retries(time.Hour),
	})
	tenant.Pause("b-resting")
	tenant.SendMany("good", 3)
	tenant.SendMany("bad", 1)
	harness.Await(t, func() bool {
		stats, _ := tenant.API.GetTenantStats(t.Context(), &pb.GetTenantStatsRequest{TenantId: tenant.ID})
		return stats.GetAttempts() == 4 && stats.GetBacklog() == 2 && stats.GetStoredBytes() > 0 &&
			getEndpoint(t, tenant, "c-broken").GetFailingSince() != nil
	}, "the attempts are not on record")

	b := s.visit(t, tenant)
	b.awaitText("main", "Needs attention", "Failing", "c-broken", "503 Service Unavailable", "Paused", "b-resting",
		"Activity")
	require.NotContains(t, b.text("#attention"), "a-well")
	b.follow("1 hour")
	b.awaitText(".figures", "Delivered\n3", "75%", "Failed attempts\n1", "Backlog\n2", "Stored\n", "B")
	height := func(kind string) float64 {
		return b.eval(`(kind) => [...document.querySelectorAll(".chart rect." + kind)]
			.reduce((sum, bar) => sum + bar.getBBox().height, 0)`, kind).Num()
	}
	require.InEpsilon(t, 3, height("delivered")/height("failed"), 0.01)

	b.follow("c-broken")
	b.awaitText(".banner", "Every attempt has failed", "The receiver is down or overloaded")
}

func searchFilterAndPage(t *testing.T, s site) {
	tenant := s.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Id: "good", Url: harness.NewReceiver(t).URL, EventTypes: []string{"good"}})
	tenant.Endpoint(&pb.Endpoint{
		Id: "bad", Url: "http://" + harness.Addr(t), EventTypes: []string{"bad"}, Policy: harness.Retries(),
	})
	failed := tenant.Publish(&pb.Event{Type: "bad", Reference: "order 7/æ"})
	tenant.SendMany("good", 52)
	tenant.AwaitCount(harness.Delivered, 52)
	tenant.AwaitCount(harness.Expired, 1)

	b := s.visit(t, tenant)
	rows := func() int { return b.count("#list tbody tr") }
	b.fill("q", " order 7/æ ")
	b.enter()
	require.Equal(t, 1, rows())
	b.awaitText("#list", "Expired", "order 7/æ", "Connection refused")
	b.fill("q", failed.GetId())
	b.enter()
	require.Equal(t, 1, rows())
	b.fill("q", failed.GetDeliveryIds()[0])
	b.enter()
	b.awaitText("main", "Nothing is listening at this address", "Nothing more will be sent unless you retry it")

	b.follow("Deliveries")
	b.fill("state", "Failed for good")
	b.fill("since", "Last hour")
	b.follow("Search")
	require.Equal(t, 1, rows())
	b.fill("type", "good")
	b.follow("Search")
	b.awaitText("#list", "No delivery matches")
	b.follow("Clear the search")

	require.Equal(t, 2, b.count("datalist#endpoints option"))
	b.fill("endpoint", "good")
	b.follow("Search")
	require.Equal(t, 50, rows())
	b.follow("Next page")
	require.Equal(t, 2, rows(), "the filter holds on the next page")
}

func followLive(t *testing.T, s site) {
	tenant, release := s.Tenant(t), make(chan struct{})
	receiver := harness.NewReceiver(t, harness.Hold(release, harness.Status(503)))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(time.Hour)})

	b := s.visit(t, tenant)
	b.open(s.URL + "/console/deliveries?live=1")
	b.awaitText("#list", "No deliveries yet", "Send a test")
	tenant.Publish(&pb.Event{Type: "order.placed"})
	b.awaitText("#list", "order.placed")

	b.follow("order.placed")
	close(release)
	b.awaitText("#attempts", "Attempt 1", "Attempt 2 is due in")
	b.follow("Cancel delivery")
	b.awaitText("h1", "Cancelled")
}
