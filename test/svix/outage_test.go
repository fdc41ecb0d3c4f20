package svix

import (
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/svix/svix-webhooks/go/models"

	"github.com/ringback-dev/ringback/test/harness"
)

// Uids and idempotency keys depend on conditional writes, which a replicated stream checks differently.
func TestOnThreeBrokersAndWithoutTheHistory(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Brokers(3), harness.Replicas(harness.Ingest, 2))
	a, ctx, receiver := newApp(t, sys), t.Context(), harness.NewReceiver(t, harness.Body(200, "private"))
	oneWinner := []int{0, 409, 409, 409, 409, 409}
	in := models.ApplicationIn{Name: "Acme", Uid: new("acme")}
	require.ElementsMatch(t, oneWinner,
		concurrently(6, func() int { return statusOf(a.Application.Create(ctx, in, nil)) }))
	endpoint := models.EndpointIn{Url: receiver.URL, Uid: new("crm")}
	require.ElementsMatch(t, oneWinner,
		concurrently(6, func() int { return statusOf(a.Endpoint.Create(ctx, a.id, endpoint, nil)) }))
	repeatedRequests(t, sys)

	t.Log("An erased response stays erased when the history is rebuilt.")
	message := a.send(models.MessageIn{})
	require.NoError(t, a.MessageAttempt.ExpungeContent(ctx, a.id, message, a.awaitAttempts(message, 1)[0].Id))
	sys.Redis.Do(t, "FLUSHALL")
	harness.Await(t, func() bool {
		page, err := a.MessageAttempt.ListByMsg(ctx, a.id, message, nil)
		return err == nil && len(page.Data) == 1 && page.Data[0].Response == "EXPUNGED"
	}, "the erased attempt does not come back")

	t.Log("Messages with an eventId are accepted, and repeats refused, while the history is unavailable.")
	sys.Redis.Stop(t)
	named := models.MessageIn{EventType: "a", Payload: object{}, EventId: new("order-1")}
	a.send(named)
	require.Equal(t, 409, statusOf(a.Message.Create(ctx, a.id, named, nil)))
	receiver.Await(2)
}
