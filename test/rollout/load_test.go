// Package rollout tests that no publish fails while services and brokers are replaced, and certificates are renewed.
package rollout

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// A load publishes continuously. It uses no idempotency keys and never repeats a call.
type load struct {
	stopping chan struct{}
	running  sync.WaitGroup

	mu       sync.Mutex
	accepted int
	failures []error
}

// startLoad runs each of the functions in a loop of its own, until the test ends or stop is called.
func startLoad(t *testing.T, publishers ...func(context.Context) error) *load {
	l := &load{stopping: make(chan struct{})}
	for _, publish := range publishers {
		l.running.Go(func() {
			for {
				l.record(publish(t.Context()))
				select {
				case <-time.After(20 * time.Millisecond):
				case <-l.stopping:
					return
				case <-t.Context().Done():
					return
				}
			}
		})
	}
	l.awaitProgress(t)
	return l
}

func (l *load) record(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		l.accepted++
	} else {
		l.failures = append(l.failures, err)
	}
}

func (l *load) counts() (accepted int, failures []error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.accepted, l.failures
}

// awaitProgress waits until ten more events have been accepted, and requires that no publish has failed.
func (l *load) awaitProgress(t *testing.T) {
	t.Helper()
	before, _ := l.counts()
	harness.Await(t, func() bool {
		accepted, failures := l.counts()
		require.Empty(t, failures)
		return accepted >= before+10
	}, "no events are accepted")
}

// stop ends the load, requires that no publish has failed, and returns the number of accepted events.
func (l *load) stop(t *testing.T) int {
	t.Helper()
	close(l.stopping)
	l.running.Wait()
	accepted, failures := l.counts()
	require.Empty(t, failures)
	return accepted
}

func overGRPC(tenant *harness.Tenant, body string) func(context.Context) error {
	return func(ctx context.Context) error {
		_, err := tenant.API.Publish(ctx, &pb.PublishRequest{
			TenantId: tenant.ID, Event: &pb.Event{Type: harness.EventType, Body: []byte(body)},
		})
		return err
	}
}

func overREST(client *http.Client, base string, tenant *harness.Tenant) func(context.Context) error {
	return func(ctx context.Context) error {
		request, err := http.NewRequestWithContext(ctx, http.MethodPost,
			base+tenant.Path+"/events?type="+harness.EventType, strings.NewReader("{}"))
		if err != nil {
			return err
		}
		request.Header.Set("Authorization", string(tenant.API.Credentials))
		response, err := client.Do(request)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		if response.StatusCode != http.StatusOK {
			return fmt.Errorf("%s: %s", response.Status, body)
		}
		return err
	}
}

// largeBody returns JSON that is too large to be stored in its event's message.
func largeBody() string { return `"` + strings.Repeat("x", 130<<10) + `"` }

// storedEvents returns how many messages the stream of events holds.
func storedEvents(t *testing.T, natsURL string) int {
	t.Helper()
	js, count := harness.JetStream(t, natsURL), 0
	harness.Eventually(t, func() error {
		stream, err := js.Stream(t.Context(), "RINGBACK_EVENTS")
		if err == nil {
			count = int(stream.CachedInfo().State.Msgs)
		}
		return err
	})
	return count
}
