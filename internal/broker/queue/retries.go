package queue

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// scheduleSubject returns the subject of a delivery's own scheduled message. Each generation has its own subject, so
// that an obsolete entry cannot replace the current one.
func scheduleSubject(d *storedpb.QueuedDelivery) string {
	subject := broker.WaitingPrefix + id.UID(d.GetTenant()).String() + "." + id.FromBytes(d.GetDelivery()).String()
	if d.GetGeneration() != 0 {
		subject += "-" + strconv.FormatUint(d.GetGeneration(), 10)
	}
	return subject
}

// expiryTimerSuffix keeps a timer that is set late from replacing a retry.
const expiryTimerSuffix = "-alarm"

// wakeUpSuffix keeps Unschedule from removing a wake-up, on which the other deliveries of the subject depend too.
const wakeUpSuffix = "-wake"

// addSchedule adds the headers that make JetStream publish a copy of a message on target at the due time.
func addSchedule(header nats.Header, due int64, target string) {
	header.Set("Nats-Schedule", "@at "+time.Unix(0, due).UTC().Format(time.RFC3339Nano))
	header.Set("Nats-Schedule-Target", target)
}

// Schedule makes d appear in a retry queue at its due time. While few retries fall due together, each is a message of
// its own. Beyond that they are stored in batches, and a tenant that has many gets a retry queue to itself.
//
// A delivery that is Batchable may already have been scheduled from a message that is being redelivered. In that case
// the caller must start a new generation first. For any other delivery, the new schedule replaces the earlier one.
func (q *Queues) Schedule(ctx context.Context, d *storedpb.QueuedDelivery) error {
	where, tenant := single, id.UID(d.GetTenant())
	if q.Batchable(d) {
		where = q.dueCounts.place(tenant, time.Unix(0, d.GetDue()))
	}
	if where == single {
		return q.scheduleSingle(ctx, d)
	}
	if where == sharedBatch {
		tenant = allTenants
	}
	due := (d.GetDue() + int64(dueStep) - 1) / int64(dueStep) * int64(dueStep)
	_, err := addToBatch(ctx, &q.schedules, &pendingDelivery{key: batchKey{retryLane(tenant), due}, delivery: d})
	return err
}

// ScheduleAgain repeats a call of Schedule that returned an error. That call may have stored a single message, so this
// one never uses a batch. The message id then prevents a second copy.
func (q *Queues) ScheduleAgain(ctx context.Context, d *storedpb.QueuedDelivery) error {
	return q.scheduleSingle(ctx, d)
}

func (q *Queues) scheduleSingle(ctx context.Context, d *storedpb.QueuedDelivery) error {
	msgID := fmt.Sprintf("%s/%d/%t/%d",
		id.FromBytes(d.GetDelivery()), d.GetAttempts(), d.GetWindow() != "", d.GetHeldSeq())
	if d.GetGeneration() != 0 {
		msgID += "/" + strconv.FormatUint(d.GetGeneration(), 10)
	}
	subject := scheduleSubject(d)
	switch {
	case storedpb.IsExpiryTimer(d):
		subject += expiryTimerSuffix
	case d.GetWakeUp():
		subject, msgID = subject+wakeUpSuffix, fmt.Sprint(msgID, wakeUpSuffix, d.GetDue())
	}
	header := nats.Header{jetstream.MsgIDHeader: {msgID}}
	addSchedule(header, d.GetDue(), broker.DueSubject)
	_, err := put(ctx, q.broker.Retries, subject, header, d)
	return err
}

// Unschedule removes a delivery's own scheduled message, if it has one. A retry in a batch stays until it is due.
func (q *Queues) Unschedule(ctx context.Context, d *storedpb.QueuedDelivery) error {
	return q.broker.Retries.PurgeSubject(ctx, scheduleSubject(d))
}

// CancelExpiryTimer removes the expiry timer that was scheduled for a delivery in a lane.
func (q *Queues) CancelExpiryTimer(ctx context.Context, d *storedpb.QueuedDelivery) error {
	return q.broker.Retries.PurgeSubject(ctx, scheduleSubject(d)+expiryTimerSuffix)
}

// EnqueueNow adds d to the shared retry queue at once. Any schedule of the same delivery stays in place.
func (q *Queues) EnqueueNow(ctx context.Context, d *storedpb.QueuedDelivery) error {
	_, err := put(ctx, q.broker.Retries, broker.DueSubject, nil, d)
	return err
}
