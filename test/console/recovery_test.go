package console_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func recoverFromAnOutage(t *testing.T, s site) {
	tenant, receiver := s.Tenant(t), harness.NewReceiver(t, harness.Status(503))
	tenant.Endpoint(&pb.Endpoint{Id: "billing", Url: receiver.URL, Policy: harness.Retries()})
	missed := tenant.SendMany("invoice.paid", 3)
	tenant.AwaitCount(harness.Expired, len(missed))
	tenant.Pause("billing")
	receiver.SetResponses(harness.Status(200))

	b := s.visit(t, tenant)
	b.follow("Deliveries")
	b.follow("Recover")
	b.awaitText("#recover", "3 deliveries have not arrived")

	b.open(s.page("endpoint", tenant.ID, "billing"))
	b.awaitText("#recover", "3 deliveries have not arrived")
	require.Equal(t, len(missed), receiver.Count(), "counting sends nothing")
	b.screenshot("recover")
	b.follow("Resume and recover")
	b.awaitText("#recovery", "The recovery is done: 3 queued.")
	b.screenshot("recovered")
	for _, id := range missed {
		tenant.AwaitState(id, harness.Delivered)
	}

	b.follow("Back to the endpoint")
	require.Zero(t, b.count("#recover"))
}
