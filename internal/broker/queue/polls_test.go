package queue

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

func TestAThousandPollersCanWaitForOneEndpoint(t *testing.T) {
	t.Parallel()
	const pollers = 1000
	q := newQueues(t)
	poller, err := q.Poller(t.Context(), 1, 2)
	require.NoError(t, err)
	var polls errgroup.Group
	for range pollers {
		polls.Go(func() error {
			_, err := poller.Next(t.Context(), time.Minute)
			return err
		})
	}
	observer, err := q.Poller(t.Context(), 1, 2)
	require.NoError(t, err)
	require.Eventually(t, func() bool {
		info, err := observer.consumer.Info(t.Context())
		return err == nil && info.NumWaiting == pollers
	}, 30*time.Second, 10*time.Millisecond)

	for range pollers {
		require.NoError(t, q.Offer(t.Context(), newDelivery(time.Now()), nil))
	}
	require.NoError(t, polls.Wait())
}
