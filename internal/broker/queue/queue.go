// Package queue holds the deliveries that wait for a dispatcher. There are three kinds of queue:
//
//   - The shared queues are durable consumers that all dispatchers pull from: the live queue and the bulk queues on
//     EVENTS, which carry first attempts, and the retry queue on RETRIES.
//   - A retry that is not due yet is a scheduled message in RETRIES. JetStream moves it to the retry queue at its due
//     time.
//   - A lane is a subject of LANES with a consumer of its own. It holds the deliveries that wait for one congested,
//     paused or ordered endpoint, or for one congested host, so that they do not block the shared queues.
//
// An endpoint that is ordered by subject has a queue for each subject (subjects.go), and a polling endpoint has a lane
// that ingest reads instead of the dispatchers (polls.go). Both are in LANES too.
//
// Under load, retries and the deliveries in lanes are stored in batches, in the BATCHES stream: see batches.go.
//
// The dispatcher fetches messages through a Consumer, and acknowledges each one after it has stored the outcome. Ingest
// uses Queues for manual retries and cancellations, and query uses it to report the backlog.
package queue

import (
	"cmp"
	"context"
	"fmt"

	"github.com/nats-io/nats.go"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Queues adds deliveries to the queues, removes them and counts them. It is safe for concurrent use.
type Queues struct {
	broker *broker.Broker
	log    *eventlog.Log

	dueCounts              *dueCounter
	schedules, laneBatches broker.Batcher[*pendingDelivery]
}

// New returns the queues in b. log decrypts the events that the shared queues carry.
func New(b *broker.Broker, log *eventlog.Log) *Queues {
	q := &Queues{broker: b, log: log, dueCounts: newDueCounter()}
	q.laneBatches.Flush = q.flushBatches
	q.schedules.Flush = func(pending []*pendingDelivery) {
		q.flushBatches(pending)
		broker.Sleep(b.Context(), scheduleLinger)
	}
	return q
}

// deliveriesOf returns the deliveries that an entry of EVENTS creates: either the ordered ones or all the others.
func deliveriesOf(tenant id.UID, seq uint64, entry *storedpb.Entry, ordered bool) []*storedpb.QueuedDelivery {
	var deliveries []*storedpb.QueuedDelivery
	for _, replayed := range entry.GetReplayPage().GetTickets() {
		if replayed.GetOrdered() == ordered {
			deliveries = append(deliveries, replayed)
		}
	}
	event, trigger := entry.GetEvent(), pb.Trigger_TRIGGER_PUBLISH
	if event.GetTest() {
		trigger = pb.Trigger_TRIGGER_TEST
	}
	for _, target := range event.GetTargets() {
		if target.GetOrdered() != ordered {
			continue
		}
		d := &storedpb.QueuedDelivery{
			Delivery: id.FromBytes(event.GetId()).WithIndex(uint16(target.GetIndex())).Bytes(),
			Tenant:   cmp.Or(target.GetTenant(), uint64(tenant)),
			Endpoint: target.GetEndpoint(),
			Event:    event.GetId(), EventSeq: seq,
			Trigger: trigger, Ordered: ordered, Inactive: target.GetInactive(),
			Due: event.GetDeliverAt(), DeliverAt: event.GetDeliverAt(),
			Revision: entry.GetRevision(),
		}
		if ordered {
			d.SubjectKey = SubjectKey(d, event)
		}
		deliveries = append(deliveries, d)
	}
	return deliveries
}

// put stores one delivery on a subject, and returns its sequence.
func put(
	ctx context.Context, s *broker.Stream, subject string, header nats.Header, d *storedpb.QueuedDelivery,
) (uint64, error) {
	data, err := proto.Marshal(d)
	if err != nil {
		return 0, fmt.Errorf("encode a queued delivery: %w", err)
	}
	ack, err := s.Write(&nats.Msg{Subject: subject, Header: header, Data: data}).Wait(ctx)
	return ack.Seq, err
}
