package docs_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestTheGoExamplePublishesOnce(t *testing.T) {
	t.Parallel()
	program, sys := harness.Program(t, "./examples/publish"), harness.Up(t)
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})

	example := harness.NewProcess(t, "example", program, "-addr", sys.Process(harness.Ingest).GRPCAddr,
		"-tenant", tenant.ID, "-order", "order-7")
	example.Set("key", tenant.Secret)
	for range 2 {
		example.Launch(t)
		require.Zero(t, example.Wait(t))
	}

	request := receiver.Await(1)[0]
	require.Contains(t, string(request.Body), `"data":{"total": 120, "currency": "EUR"}`)
	delivery := tenant.AwaitState(request.ID(), harness.Delivered)
	require.Equal(t, "order-7", delivery.GetReference())
	line := "event: " + delivery.GetEventId() + " deliveries: [" + delivery.GetId() + "] duplicate: "
	require.Equal(t, line+"false\n"+line+"true\n", example.Log())
}

func TestTheDocsQuoteTheGoExample(t *testing.T) {
	collapseSpace := func(code string) string { return strings.Join(strings.Fields(code), " ") }
	quoted := blocks(read(t, "docs", "producers.md"), "go")
	require.Len(t, quoted, 1)
	require.Contains(t, collapseSpace(read(t, "examples", "publish", "main.go")), collapseSpace(quoted[0]))
}
