package dispatcher

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// crashAfterHandOff plays a dispatcher that fetches the next event, calls prepare for its delivery, and crashes before
// it acknowledges the event.
func (f *fixture) crashAfterHandOff(prepare func(*queue.Message, *storedpb.QueuedDelivery)) {
	consumer := queue.NewInFlightTracker(f.Queues).SharedConsumer(queue.Shared(eventlog.Live))
	var message *queue.Message
	for message == nil {
		_, err := consumer.Fetch(f.t.Context(), 1, func(m *queue.Message) { message = m })
		require.NoError(f.t, err)
	}
	content, err := message.Decode(f.t.Context())
	require.NoError(f.t, err)
	prepare(message, content.Deliveries[0])
	message.Nak()
}

// The stale batch is released only after the repeated attempt, and must then be discarded.
func TestRedeliveryDoesNotDoubleARetryPlan(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 500)
	f.createEndpoint(&pb.Policy{RetryDelays: []*durationpb.Duration{durationpb.New(time.Minute)}})
	deliveryID := f.publish()
	var stale *storedpb.QueuedDelivery
	f.crashAfterHandOff(func(_ *queue.Message, d *storedpb.QueuedDelivery) { stale = d })
	f.run()
	require.Equal(t, delivery.Pending, f.nextRecord().GetState())
	awaitBacklog := func() {
		require.Eventually(t, func() bool {
			backlog, err := f.Queues.Backlog(t.Context())
			return err == nil && backlog.Ready == 0 && backlog.Scheduled == 1
		}, time.Minute, 5*time.Millisecond)
	}
	awaitBacklog()

	stale.Attempts, stale.Trigger = 1, pb.Trigger_TRIGGER_RETRY
	require.NoError(t, f.Queues.EnqueueBatch(t.Context(), f.tenant.UID, []*storedpb.QueuedDelivery{stale}))
	awaitBacklog()
	require.Equal(t, []string{deliveryID}, f.received())
}

// A dispatcher that crashes between starting a generation and storing its entry must not lose the delivery.
func TestMessageThatStartedAGenerationIsNotObsolete(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 200)
	f.createEndpoint(&pb.Policy{})
	deliveryID := f.publish()
	f.crashAfterHandOff(func(m *queue.Message, d *storedpb.QueuedDelivery) {
		_, err := f.Registry.StartGeneration(t.Context(), m.Fingerprint(), id.FromBytes(d.GetDelivery()))
		require.NoError(t, err)
	})
	f.run()
	require.Equal(t, delivery.Delivered, f.finalRecords(1)[deliveryID].GetState())
}

func TestCallThatKeepsFailingIsReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		var reports []string
		d := &Dispatcher{workCtx: t.Context(), metrics: newMetrics(prometheus.NewRegistry()), Config: Config{
			Logger: slog.New(slog.NewTextHandler(&log, nil)), ReportStalled: func(s string) { reports = append(reports, s) },
		}}
		started := time.Now()
		require.NoError(t, d.retryBroker(nil, func(context.Context) error {
			if time.Since(started) < 2*stalledAfter {
				return broker.ClassifyError(errors.New("an unheard-of error"))
			}
			return nil
		}))
		require.Equal(t, 1, strings.Count(log.String(), "an unheard-of error"))
		require.Contains(t, reports[0], "an unheard-of error")
		require.Empty(t, reports[len(reports)-1])
	})
}
