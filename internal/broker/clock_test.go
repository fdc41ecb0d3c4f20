package broker

import (
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestClockFollowsTheBrokerButIgnoresSlowResponses(t *testing.T) {
	t.Parallel()
	var c clock
	sent := time.Unix(1000, 0)
	for _, step := range []struct {
		name                   string
		ahead, roundTrip, want time.Duration
	}{
		{"the clocks agree", 100 * time.Millisecond, 0, 0},
		{"the request was slow", 4 * time.Second, 5 * time.Second, 0},
		{"the broker is ahead", 3*time.Minute + time.Second, 2 * time.Second, 3 * time.Minute},
		{"the response was slow", 3 * time.Minute, 20 * time.Second, 3 * time.Minute},
		{"the broker is behind", -time.Minute, 0, -time.Minute},
		{"the clocks agree again", time.Millisecond, 10 * time.Millisecond, 0},
	} {
		c.observe(sent, sent.Add(step.ahead), sent.Add(step.roundTrip), slog.New(slog.DiscardHandler))
		require.Equal(t, step.want, time.Duration(c.offset.Load()), step.name)
	}
}
