package describe_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestDurationRoundTrips(t *testing.T) {
	for _, text := range []string{"0s", "250ms", "1.5s", "10s", "1m30s", "10m", "1h", "1h0m10s", "1h30m", "24h", "25h",
		"7d"} {
		d, err := lenient.Duration(text)
		assert.NoError(t, err)
		assert.Equal(t, text, describe.Duration(d))
	}
}

func TestApproximateFormats(t *testing.T) {
	for d, want := range map[time.Duration]string{
		0: "0 ms", 999600 * time.Microsecond: "1 s", 1500 * time.Millisecond: "1.5 s", 89 * time.Second: "89 s",
		time.Hour: "60 min", 47 * time.Hour: "47 h", 72 * time.Hour: "3 days",
	} {
		assert.Equal(t, want, describe.ApproxDuration(d))
	}
	assert.Equal(t, "99.9%", describe.Percent(0.99999), "100% means all")
	assert.Equal(t, "29%", describe.Percent(0.29))
	assert.Equal(t, "1 delivery", describe.Count(1, "delivery"))
	assert.Equal(t, "1,200 deliveries", describe.Count(1200, "delivery"))
}

func TestEveryKindOfFailureHasItsOwnCause(t *testing.T) {
	causes := map[string]bool{}
	for kind := range pb.ErrorKind_name {
		causes[describe.Cause(&pb.Attempt{Error: &pb.AttemptError{Kind: pb.ErrorKind(kind)}})] = true
	}
	assert.Len(t, causes, len(pb.ErrorKind_name))
	assert.Empty(t, describe.Cause(&pb.Attempt{StatusCode: 200, Succeeded: true}))
	assert.Contains(t, describe.Cause(&pb.Attempt{StatusCode: 302}), "redirects are never followed")
}

func TestNext(t *testing.T) {
	now := time.Date(2026, 3, 3, 8, 0, 0, 0, time.UTC)
	pending := &pb.Delivery{
		State: pb.DeliveryState_DELIVERY_STATE_PENDING, AttemptCount: 2,
		NextAttemptAt: timestamppb.New(now.Add(5 * time.Minute)),
	}
	assert.Equal(t, "Attempt 3 is due in 5 min, at 2026-03-03 08:05:00 UTC.", describe.Next(pending, nil, now))
	assert.Contains(t, describe.Next(pending, nil, now.Add(time.Hour)), "as soon as the endpoint has room")
	assert.Contains(t, describe.Next(pending, &pb.Endpoint{State: pb.EndpointState_ENDPOINT_STATE_DISABLED}, now),
		"held while the endpoint is disabled")

	expired := &pb.Delivery{State: pb.DeliveryState_DELIVERY_STATE_EXPIRED, StateReason: "its attempts ran out"}
	assert.Equal(t, "Its attempts ran out. Nothing more will be sent unless you retry it.",
		describe.Next(expired, nil, now))
}
