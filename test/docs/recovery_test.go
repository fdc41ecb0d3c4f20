package docs_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// The outage leaves one expired delivery, one that waits for a distant retry, and a paused endpoint.
func TestRecoveringFromAnOutage(t *testing.T) {
	t.Parallel()
	sys, receiver := harness.Up(t), harness.NewReceiver(t, harness.Status(503))
	tenant := sys.NamedTenant(t, "acme")
	tenant.Endpoint(&pb.Endpoint{Id: "billing", Url: receiver.URL, Policy: harness.Retries()})
	expired := tenant.AwaitState(tenant.Send(`1`), harness.Expired).GetId()
	tenant.Update("billing", &pb.Endpoint{Policy: harness.Retries(time.Hour)})
	waiting := tenant.Send(`2`)
	tenant.AwaitAttempts(waiting, 1)
	tenant.Pause("billing")
	receiver.SetResponses(harness.Status(200))

	run(t, sys, receiver, strings.Join(blocks(read(t, "docs", "recovery.md"), "sh"), ""), []string{
		"PATH=" + filepath.Dir(harness.Binary(t)) + ":" + os.Getenv("PATH"), "KEY=" + tenant.Secret,
	})

	for _, id := range []string{expired, waiting} {
		require.EqualValues(t, 2, tenant.AwaitState(id, harness.Delivered).GetAttemptCount())
	}
	require.Equal(t, 5, receiver.Count(), "two failures, the test event, and two recovered deliveries")
}
