// Package fairness shows, without a stopwatch, that no endpoint can delay another and that limits hold across
// dispatchers. The benchmark has the times.
package fairness

import (
	"encoding/json"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const hostCap = 12

func TestThreeDispatchers(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Replicas(harness.Dispatcher, 3), harness.Set("host-cap", "12"))
	t.Run("limits", func(t *testing.T) {
		sys.RunSubtests(t,
			testMaxInFlight, testRate, testHostCap, testFullEndpointOnASharedHost, testStruggle, testOrder,
			testFinalStatesReleaseTheHead,
		)
	})
	for _, p := range sys.Processes(harness.Dispatcher) {
		require.Positive(t, p.Metric(t, "ringback_attempts_total"), "%s took no part", p.Name)
	}
	t.Run("without Redis", func(t *testing.T) { testLocalShare(t, sys) })
}

// patient is a policy under which a request that is held does not time out.
func patient(maxInFlight int32) *pb.Policy {
	policy := harness.Retries(time.Millisecond, time.Millisecond, time.Millisecond)
	policy.Timeout, policy.MaxInFlight = durationpb.New(time.Minute), &maxInFlight
	return policy
}

// held is a receiver that answers 200 only once release has been called.
func held(t *testing.T) (receiver *harness.Receiver, release func()) {
	gate := make(chan struct{})
	return harness.NewReceiver(t, harness.Hold(gate, harness.Status(http.StatusOK))), func() { close(gate) }
}

func awaitOpen(t *testing.T, receiver *harness.Receiver, n int) {
	t.Helper()
	harness.Await(t, func() bool { return receiver.Open() >= n }, "fewer than %d requests are in flight", n)
}

// number is the n of a request for an event of SendMany's.
func number(t *testing.T, request harness.Request) int {
	var envelope struct{ Data struct{ N int } }
	require.NoError(t, json.Unmarshal(request.Body, &envelope))
	return envelope.Data.N
}
