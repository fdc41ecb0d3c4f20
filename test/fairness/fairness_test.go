// Package fairness tests that no endpoint can delay another and that limits hold across dispatchers. It asserts on
// order and counts rather than on speed, which the benchmark measures.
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
			testMaxInFlight, testRate, testHostCap, testFullEndpointOnASharedHost, testOverload, testOrder,
			testFinalStatesUnblockTheLane,
		)
	})
	for _, p := range sys.Processes(harness.Dispatcher) {
		require.Positive(t, p.Metric(t, "ringback_attempts_total"), "%s took no part", p.Name)
	}
	t.Run("without Redis", func(t *testing.T) { testLocalShare(t, sys) })
}

// longTimeout returns a policy under which a held request does not time out.
func longTimeout(maxInFlight int32) *pb.Policy {
	policy := harness.Retries(time.Millisecond, time.Millisecond, time.Millisecond)
	policy.Timeout, policy.MaxInFlight = durationpb.New(time.Minute), &maxInFlight
	return policy
}

// held returns a receiver that responds with 200 only after release has been called.
func held(t *testing.T) (receiver *harness.Receiver, release func()) {
	unblock := make(chan struct{})
	return harness.NewReceiver(t, harness.Hold(unblock, harness.Status(http.StatusOK))), func() { close(unblock) }
}

func awaitOpen(t *testing.T, receiver *harness.Receiver, n int) {
	t.Helper()
	harness.Await(t, func() bool { return receiver.Open() >= n }, "fewer than %d requests are in flight", n)
}

// number returns the n in the body of an event that SendMany published.
func number(t *testing.T, request harness.Request) int {
	var envelope struct{ Data struct{ N int } }
	require.NoError(t, json.Unmarshal(request.Body, &envelope))
	return envelope.Data.N
}
