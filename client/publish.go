package client

import (
	"context"
	cryptorand "crypto/rand"
	"fmt"
	"math/rand/v2"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// retryPeriod is far below the default idempotency window, after which a retry could store the event again.
	retryPeriod    = time.Minute
	attemptTimeout = 20 * time.Second
	firstDelay     = 100 * time.Millisecond
	maxDelay       = 2 * time.Second

	// maxRequest is the size above which the server's gRPC layer rejects a request as RESOURCE_EXHAUSTED.
	maxRequest = 17 << 20
)

// Publish publishes an event for a tenant, and returns once the event is on disk. It does not modify event.
//
// While Ringback is unreachable or overloaded, or the tenant is over a quota, Publish retries until ctx ends, but for
// at most a minute. Every attempt carries the same idempotency key, so the event is stored only once. Publish generates
// a key if the event has none.
//
// If Publish gives up, the event may still have been stored. To be able to publish it again safely, for example after
// your own process has restarted, set IdempotencyKey yourself.
func (c *Client) Publish(ctx context.Context, tenantID string, event *pb.Event) (*pb.PublishResponse, error) {
	request := &pb.PublishRequest{TenantId: tenantID, Event: event}
	generatesKey := event != nil && event.GetIdempotencyKey() == ""
	if generatesKey {
		request.Event = proto.CloneOf(event)
		request.Event.IdempotencyKey = cryptorand.Text()
	}
	response, err := c.publishWithRetries(ctx, request)
	if err != nil {
		return nil, fmt.Errorf("publish event: %w", err)
	}
	if generatesKey {
		response.Duplicate = false // It can only be a duplicate of this call's own earlier attempt.
	}
	return response, nil
}

func (c *Client) publishWithRetries(ctx context.Context, request *pb.PublishRequest) (*pb.PublishResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, retryPeriod)
	defer cancel()
	var cause error // The most informative error so far.
	for delay := firstDelay; ; delay = min(2*delay, maxDelay) {
		attempt, cancelAttempt := context.WithTimeout(ctx, attemptTimeout)
		response, err := c.Ingest.Publish(attempt, request)
		cancelAttempt()
		code := status.Code(err)
		timedOut := code == codes.DeadlineExceeded || code == codes.Canceled && ctx.Err() != nil
		busy := code == codes.ResourceExhausted && proto.Size(request) <= maxRequest
		if !timedOut && !busy && code != codes.Unavailable {
			return response, err
		}
		if cause == nil || !timedOut {
			cause = err
		}
		select {
		case <-time.After(delay/2 + rand.N(delay/2)):
		case <-ctx.Done():
			return nil, fmt.Errorf("%w (stopped retrying: %w)", cause, ctx.Err())
		}
	}
}
