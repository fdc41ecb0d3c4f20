package console_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func transformEditor(t *testing.T, s site) {
	tenant, receiver := s.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Id: "chat", Url: receiver.URL})
	tenant.AwaitState(tenant.Send(`{"title": "A real event"}`), harness.Delivered)

	b := s.visit(t, tenant)
	b.open(s.page("endpoint", tenant.ID, "chat"))
	b.follow("Transform")
	b.fill("transform", `{"body": {"text": body.titel}}`)
	b.follow("Preview")
	b.awaitText("[role=alert]", "no such key: titel")
	b.fill("transform", `{"body": {"text": body.title}, "headers": {"X-Type": type}}`)
	b.follow("Preview")
	b.awaitText("#preview", "X-Type", "A real event")
	b.screenshot("transform")

	b.eval(`() => { document.querySelector("[name=event]").value = "type:" }`)
	b.fill("body", `{"title": "An example"}`)
	b.follow("Preview")
	b.awaitText("#preview", "An example")
	require.Equal(t, 1, receiver.Count())

	b.follow("Save transform")
	b.awaitText("main", "body.title")
	b.follow("Edit")
	b.follow("Save changes")
	tenant.Send(`{"title": "Sent"}`)
	require.JSONEq(t, `{"text": "Sent"}`, string(receiver.Await(2)[1].Body))
}

func deliveryOptions(t *testing.T, s site) {
	tenant := s.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: harness.NewReceiver(t).URL})
	b := s.visit(t, tenant)
	b.open(s.page("endpoint/edit", tenant.ID, "e"))
	b.click("Format, retries and pace")
	b.click("In order")
	b.eval(`() => { document.querySelector("[name=order_by]").value = "subject" }`)
	b.fill("batch_max_events", "20")
	b.fill("batch_max_wait", "5s")
	b.screenshot("delivery-options")
	b.follow("Save changes")
	b.awaitText("main", "each subject in order", "batches of up to 20, after at most 5s")

	b.follow("Edit")
	b.click("Poll instead")
	b.follow("Save changes")
	b.awaitText("[role=alert]", "cannot be combined with polling")
	b.click("In order")
	b.fill("batch_max_events", "")
	b.follow("Save changes")
	b.awaitText(".url", "(polling)")
}
