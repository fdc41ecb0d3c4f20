package queue

import (
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

func scheduleSubject(d *storedpb.QueuedDelivery) string {
	return broker.WaitingPrefix + id.UID(d.GetTenant()).String() + "." + id.FromBytes(d.GetDelivery()).String()
}

// expiryTimerSubject differs from scheduleSubject, so that a timer that is set late cannot replace a retry.
func expiryTimerSubject(d *storedpb.QueuedDelivery) string { return scheduleSubject(d) + "-alarm" }

// Schedule makes d appear in the retry queue at its due time. It replaces any earlier schedule of the same delivery.
// If a dispatcher scheduled the same retry a moment ago and then crashed, the message id makes this call a no-op.
func (q *Queues) Schedule(ctx context.Context, d *storedpb.QueuedDelivery) error {
	msgID := fmt.Sprintf("%s/%d/%t/%d",
		id.FromBytes(d.GetDelivery()), d.GetAttempts(), d.GetWindow() != "", d.GetHeldSeq())
	header := nats.Header{
		"Nats-Schedule":        {"@at " + time.Unix(0, d.GetDue()).UTC().Format(time.RFC3339Nano)},
		"Nats-Schedule-Target": {broker.DueSubject},
		jetstream.MsgIDHeader:  {msgID},
	}
	subject := scheduleSubject(d)
	if d.GetHeldSeq() != 0 {
		subject = expiryTimerSubject(d)
	}
	_, err := put(ctx, q.broker.Retries, subject, header, d)
	return err
}

// Unschedule removes a delivery's schedule, if it has one.
func (q *Queues) Unschedule(ctx context.Context, d *storedpb.QueuedDelivery) error {
	return q.broker.Retries.PurgeSubject(ctx, scheduleSubject(d))
}

// CancelExpiryTimer removes the expiry timer that was scheduled for a delivery in a lane.
func (q *Queues) CancelExpiryTimer(ctx context.Context, d *storedpb.QueuedDelivery) error {
	return q.broker.Retries.PurgeSubject(ctx, expiryTimerSubject(d))
}

// EnqueueNow adds d to the retry queue at once. Any schedule of the same delivery stays in place.
func (q *Queues) EnqueueNow(ctx context.Context, d *storedpb.QueuedDelivery) error {
	_, err := put(ctx, q.broker.Retries, broker.DueSubject, nil, d)
	return err
}
