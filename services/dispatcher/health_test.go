package dispatcher

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Each case is a series of attempts, given by their minute and verdict, and the change that each one must cause.
func TestHealthChanges(t *testing.T) {
	type attempt struct {
		minute  float64
		verdict delivery.Verdict
		want    healthChange
	}
	const fails, succeeds = delivery.Retry, delivery.Accept
	config := Config{FailingAfter: 10 * time.Minute, DisableAfter: time.Hour}
	for name, tt := range map[string]struct {
		autoDisables bool
		attempts     []attempt
	}{
		"a short failure is not reported": {true, []attempt{
			{0, succeeds, noChange}, {1, fails, firstFailure}, {2, fails, noChange}, {3, succeeds, failureCleared},
		}},
		"a long failure is reported once, and so is the recovery": {true, []attempt{
			{0, fails, firstFailure}, {10, fails, nowFailing}, {11, fails, noChange},
			{12, succeeds, recovered}, {13, succeeds, noChange},
		}},
		"an endless failure disables": {true, []attempt{
			{0, fails, firstFailure}, {10, fails, nowFailing}, {60, fails, disabledAsFailing}, {61, fails, noChange},
		}},
		"unless the profile forbids that": {false, []attempt{
			{0, fails, firstFailure}, {10, fails, nowFailing}, {60, fails, noChange},
		}},
		"410 disables at once": {true, []attempt{{0, delivery.Gone, disabledAsGone}, {1, delivery.Gone, noChange}}},
		"flapping is not recorded": {true, []attempt{
			{0, fails, firstFailure}, {1, succeeds, failureCleared}, {1.1, fails, noChange}, {5, fails, firstFailure},
		}},
	} {
		t.Run(name, func(t *testing.T) {
			start := time.Now()
			e := &storedpb.Endpoint{Endpoint: &pb.Endpoint{State: pb.EndpointState_ENDPOINT_STATE_ACTIVE}}
			for _, a := range tt.attempts {
				o := outcome{verdict: a.verdict, started: start.Add(time.Duration(a.minute * float64(time.Minute)))}
				change := config.healthChangeOf(e, tt.autoDisables, o)
				require.Equal(t, a.want, change, "at minute %v", a.minute)
				change.apply(e, o)
			}
		})
	}
}
