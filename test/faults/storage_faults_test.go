package faults

import (
	"strings"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

// fillStorage lowers the limit of the EVENTS stream to just above its size, until publish calls are rejected.
func (c *cluster) fillStorage() {
	var limit int64
	c.producers.whilePaused(func() {
		info := c.stream("RINGBACK_EVENTS").CachedInfo()
		limit = info.Config.MaxBytes
		c.limit(info.Config, int64(info.State.Bytes)+4<<10)
	})
	refused := c.producers.refusedAsFull.Load()
	harness.Await(c.t, func() bool { return c.producers.refusedAsFull.Load() > refused },
		"no producer is told that storage is full")
	c.hold()
	c.limit(c.stream("RINGBACK_EVENTS").CachedInfo().Config, limit)
}

// fillAttempts simulates a disk that fills up despite the space that ingest reserves.
func (c *cluster) fillAttempts() {
	const name, margin = "RINGBACK_ATTEMPTS", 64 << 10 // A limit below the stream's size would evict messages.
	var before *jetstream.StreamInfo
	c.withRequestsInFlight(func(*harness.Process) {
		before = c.stream(name).CachedInfo()
		c.limit(before.Config, int64(before.State.Bytes)+margin)
	})
	harness.Await(c.t, func() bool { return c.stream(name).CachedInfo().State.Bytes > before.State.Bytes+margin/2 },
		"%s does not fill", name)
	c.hold()
	c.limit(before.Config, before.Config.MaxBytes)
}

func (c *cluster) limit(config jetstream.StreamConfig, bytes int64) {
	config.MaxBytes = bytes
	harness.Eventually(c.t, func() error {
		_, err := c.jetStream.UpdateStream(c.t.Context(), config)
		return err
	})
}

// storeGarbage writes an undecodable message to each stream that deliveries, history or endpoints are read from.
func (c *cluster) storeGarbage() {
	subjects := []string{"ringback.retries.due", "$KV.RINGBACK_REGISTRY.tenant.garbage"}
	for name, pattern := range map[string]string{
		"RINGBACK_EVENTS":   "ringback.events.live.*",
		"RINGBACK_ATTEMPTS": "ringback.attempts.*",
	} {
		harness.Eventually(c.t, func() error {
			last, err := c.stream(name).GetLastMsgForSubject(c.t.Context(), pattern)
			if err == nil {
				subjects = append(subjects, last.Subject)
			}
			return err
		})
	}
	tenant := subjects[len(subjects)-1][strings.LastIndexByte(subjects[len(subjects)-1], '.'):]
	subjects = append(subjects, "ringback.lanes.endpoint"+tenant+tenant)
	setAside := func() (n int64) {
		harness.Eventually(c.t, func() error {
			status, err := c.Status(c.t)
			n = status.GetSetAside()
			return err
		})
		return n
	}
	for _, subject := range subjects {
		stored, counted := setAside(), c.Metric(c.t, "ringback_set_aside_total")
		_, err := c.jetStream.Publish(c.t.Context(), subject, []byte("\xff\xff\xff this is not protobuf"))
		require.NoError(c.t, err)
		harness.Await(c.t, func() bool { return setAside() > stored && c.Metric(c.t, "ringback_set_aside_total") > counted },
			"the garbage on %s is not set aside and counted", subject)
	}
	require.Contains(c.t, c.Log(), "set a stored message aside")
}

// loseQueues deletes the scheduled retries and the contents of the unordered lanes. An ordered lane is left alone,
// because the order of its deliveries could not be restored once later ones had been sent.
func (c *cluster) loseQueues() {
	before := c.Metric(c.t, "ringback_reconciled_total", `reason="lost"`)
	harness.Await(c.t, func() bool {
		for name, subjects := range map[string][]string{
			"RINGBACK_RETRIES": {"ringback.retries.waiting.>"},
			"RINGBACK_BATCHES": {"ringback.batches.>"},
			"RINGBACK_LANES":   {"ringback.lanes.endpoint.>", "ringback.lanes.host.>"},
		} {
			for _, subject := range subjects {
				// A purge that fails, for example during an election, is made up for by the next round.
				_ = c.stream(name).Purge(c.t.Context(), jetstream.WithPurgeSubject(subject))
			}
		}
		// The reconciler waits for the history to catch up and for the lanes to empty, which a busy machine may never let
		// happen while events keep coming.
		c.producers.whilePaused(c.awaitDrained)
		return c.Metric(c.t, "ringback_reconciled_total", `reason="lost"`) > before
	}, "no lost delivery is queued again")
}
