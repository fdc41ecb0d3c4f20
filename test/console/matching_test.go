package console_test

import (
	"testing"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func warningsAndUnsubscribedTypes(t *testing.T, s site) {
	tenant := s.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Id: "billing", Url: harness.NewReceiver(t).URL})
	tenant.Pause("billing")
	held := tenant.Publish(&pb.Event{Type: "invoice.sent"}).GetDeliveryIds()[0]
	tenant.Update("billing", &pb.Endpoint{EventTypes: []string{"invoice.payed"}})

	b := s.visit(t, tenant)
	b.follow("Endpoints")
	b.follow("billing")
	b.awaitText(".warning", `"invoice.payed" is not in the catalogue`)
	b.screenshot("warnings")
	b.follow("Cancel those deliveries")
	b.awaitText("main", "no longer subscribes to are cancelled")
	tenant.AwaitState(held, harness.Cancelled)
}
