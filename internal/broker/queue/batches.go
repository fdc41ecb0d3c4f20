package queue

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// JetStream calls fsync for every message that it stores, fires or deletes. That limits single scheduled messages to
// about a thousand a second. So under load, many deliveries are stored as one message of the BATCHES stream.

const (
	// maxBatchSize is the largest number of deliveries in one batch.
	maxBatchSize = 256
	// minLaneBatch is how many deliveries must be added to a lane at once before they are stored as a batch.
	minLaneBatch = 8
	// dueStep is the step to which a batch's due time is rounded up. JetStream's scheduler is no more precise.
	dueStep = 250 * time.Millisecond
	// scheduleLinger is how long retries are collected before the next batches are written.
	scheduleLinger = 25 * time.Millisecond
	// warnAfter is how long a write must have been failing before that is logged.
	warnAfter = 10 * time.Second
)

// Batchable reports whether d may be stored in a batch. Ordered and coalescing deliveries and expiry timers depend on
// having a message of their own, and so do manual retries. Older releases cannot read batches at all.
func (q *Queues) Batchable(d *storedpb.QueuedDelivery) bool {
	return q.broker.Upgraded() && !d.GetOrdered() && d.GetWindow() == "" && !storedpb.IsExpiryTimer(d) &&
		!d.GetAlarmed() && d.GetTrigger() != pb.Trigger_TRIGGER_MANUAL
}

// batchKey identifies the deliveries that may share a batch.
type batchKey struct {
	lane Lane  // The batch lane that they go to.
	due  int64 // When they go there, in Unix nanoseconds, or 0 for at once.
}

// pendingDelivery is a delivery that waits to be written.
type pendingDelivery struct {
	key      batchKey
	delivery *storedpb.QueuedDelivery
	// onlyIfMany means that the delivery is not to be written unless its batch has at least minLaneBatch deliveries.
	onlyIfMany bool
	// done receives whether the delivery was written.
	done chan bool
}

// addToBatch hands d to a batcher, and waits until it is on disk or has been declined. There is no other way to fail
// than by ctx ending. The caller must not repeat the call then, because the batch may still be written.
func addToBatch(
	ctx context.Context, batcher *broker.Batcher[*pendingDelivery], p *pendingDelivery,
) (written bool, err error) {
	p.done = make(chan bool, 1)
	batcher.Add(p)
	select {
	case written := <-p.done:
		return written, nil
	case <-ctx.Done():
		return false, ctx.Err()
	}
}

// flushBatches writes the deliveries in as few batches as possible.
func (q *Queues) flushBatches(pending []*pendingDelivery) {
	groups := map[batchKey][]*pendingDelivery{}
	for _, p := range pending {
		groups[p.key] = append(groups[p.key], p)
	}
	var writes sync.WaitGroup
	for key, group := range groups {
		if len(group) < minLaneBatch && !slices.ContainsFunc(group, func(p *pendingDelivery) bool { return !p.onlyIfMany }) {
			for _, p := range group {
				p.done <- false
			}
			continue
		}
		for members := range slices.Chunk(group, maxBatchSize) {
			writes.Go(func() {
				deliveries := make([]*storedpb.QueuedDelivery, len(members))
				for i, p := range members {
					deliveries[i] = p.delivery
				}
				if err := q.writeBatch(q.broker.Context(), key, deliveries); err != nil {
					return // The broker has been closed, and the callers' contexts have ended.
				}
				for _, p := range members {
					p.done <- true
				}
			})
		}
	}
	writes.Wait()
}

// writeBatch stores one batch. It tries until it succeeds or ctx ends, and always with the same message id, because a
// write that timed out may have been stored.
func (q *Queues) writeBatch(ctx context.Context, key batchKey, deliveries []*storedpb.QueuedDelivery) error {
	data, err := proto.Marshal(&storedpb.Batch{Deliveries: deliveries})
	if err != nil {
		return fmt.Errorf("encode a batch: %w", err)
	}
	name, size := id.NewUID().String(), "."+strconv.Itoa(len(deliveries))
	subject, header := key.lane.subject()+size, nats.Header{jetstream.MsgIDHeader: {name}}
	if key.due != 0 {
		addSchedule(header, key.due, subject)
		subject = broker.WaitingBatchesPrefix + key.lane.tenant.String() + "." + name + size
	}
	warnAt := time.Now().Add(warnAfter)
	for wait := 10 * time.Millisecond; ; wait = min(2*wait, time.Second) {
		_, err := q.broker.Batches.Write(&nats.Msg{Subject: subject, Header: maps.Clone(header), Data: data}).Wait(ctx)
		if err == nil {
			return nil
		}
		if time.Now().After(warnAt) {
			warnAt = time.Now().Add(time.Minute)
			q.broker.Logger().Warn("still cannot store a batch of deliveries", "deliveries", len(deliveries), "error", err)
		}
		if !broker.Sleep(ctx, wait) {
			return ctx.Err()
		}
	}
}

// EnqueueBatch adds deliveries of one tenant to that tenant's retry queue at once. Each must be Batchable.
func (q *Queues) EnqueueBatch(ctx context.Context, tenant id.UID, deliveries []*storedpb.QueuedDelivery) error {
	lane := retryLane(tenant)
	for batch := range slices.Chunk(deliveries, maxBatchSize) {
		if err := q.writeBatch(ctx, batchKey{lane: lane}, batch); err != nil {
			return err
		}
	}
	q.AnnounceLane(lane)
	return nil
}

// batchSize returns the number of deliveries that the subject of a batch states.
func batchSize(subject string) int64 {
	size, _ := strconv.ParseInt(subject[strings.LastIndexByte(subject, '.')+1:], 10, 64)
	return size
}

func decodeBatch(data []byte) ([]*storedpb.QueuedDelivery, error) {
	batch := &storedpb.Batch{}
	if err := proto.Unmarshal(data, batch); err != nil {
		return nil, fmt.Errorf("%w: %w", broker.ErrUnreadable, err)
	}
	for _, d := range batch.GetDeliveries() {
		if err := checkDelivery(d); err != nil {
			return nil, err
		}
	}
	return batch.GetDeliveries(), nil
}
