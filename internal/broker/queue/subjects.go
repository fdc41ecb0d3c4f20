package queue

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/cespare/xxhash/v2"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// An endpoint that is ordered by subject has one queue for each subject of its events. Such a queue is only a subject
// of LANES. It has no consumer, so it costs nothing once it is empty, and there can be millions.
//
// Deliveries arrive in the endpoint's ordered lane, from which SortBySubject moves them to these queues. What makes a
// dispatcher look at a queue is a wake-up: a queue entry that travels through the endpoint's lane and the retry queues
// as a delivery does. A wake-up that is repeated or finds nothing to do is harmless.

// MaxSorted is the largest number of entries that SortBySubject accepts. Each may need a wake-up in the same batch.
const MaxSorted = broker.MaxBatch/2 - 1

// SubjectKey returns the key of the queue that d belongs to, given its event. It is never 0. The events that have no
// subject share one queue.
func SubjectKey(d *storedpb.QueuedDelivery, event *storedpb.Event) uint64 {
	subject := ""
	if subjects := event.GetSubjects(); len(subjects) > 0 {
		subject = subjects[0]
	}
	return xxhash.Sum64String(id.UID(d.GetEndpoint()).String()+subject) | 1
}

// WakeUp returns a wake-up for the queue of d's subject.
func WakeUp(d *storedpb.QueuedDelivery) *storedpb.QueuedDelivery {
	return &storedpb.QueuedDelivery{
		WakeUp: true, SubjectKey: d.GetSubjectKey(), Tenant: d.GetTenant(), Endpoint: d.GetEndpoint(),
		Delivery: d.GetDelivery(), Event: d.GetEvent(), EventSeq: d.GetEventSeq(), Revision: d.GetRevision(),
	}
}

func subjectLane(tenant, endpoint id.UID) Lane {
	return Lane{Kind: kindSubject, tenant: tenant, target: endpoint}
}

// SubjectQueue returns the position before the first entry in the queue of d's subject.
func SubjectQueue(d *storedpb.QueuedDelivery) Position {
	lane := subjectLane(id.UID(d.GetTenant()), id.UID(d.GetEndpoint()))
	return Position{subject: lane.subject() + "." + id.UID(d.GetSubjectKey()).String()}
}

// HasSubjectQueues reports whether any delivery to the endpoint waits in the queue of a subject.
func (q *Queues) HasSubjectQueues(ctx context.Context, tenant, endpoint id.UID) (bool, error) {
	return q.hasEntries(ctx, subjectLane(tenant, endpoint))
}

// SortBySubject moves the first entries of an ordered lane to the queues of their subjects, and adds a wake-up for each
// of those queues to the endpoint's lane. Each delivery must have its SubjectKey. It is safe to call again after an
// error or a crash, with the entries that the lane then starts with.
//
// Copying and removing cannot be one atomic step. So the copies are stored together with a marker that says how far
// the lane has been copied, and the marker is deleted once the originals are.
func (q *Queues) SortBySubject(ctx context.Context, entries []Entry) error {
	first, last := entries[0].Delivery, entries[len(entries)-1].Position
	markerLane := Lane{Kind: "sorted", tenant: id.UID(first.GetTenant()), target: id.UID(first.GetEndpoint())}
	markerSubject := broker.KeyedLanesPrefix + markerLane.name() + ".marker"
	var markerSeq, copiedThrough uint64
	marker, err := q.broker.Lanes.Next(ctx, markerSubject, 0)
	if err == nil {
		markerSeq = marker.Sequence
		copiedThrough, _ = strconv.ParseUint(string(marker.Data), 10, 64) // If it is damaged, entries are copied twice.
	} else if !errors.Is(err, broker.ErrNotFound) {
		return fmt.Errorf("read the marker: %w", err)
	}
	// The lane's consumer can deliver an entry while an earlier call is removing it. If that call has deleted its marker
	// by now, the entry is gone too.
	present, err := q.Contains(ctx, entries[0].Position)
	if !present || err != nil {
		return err
	}
	if last.seq > copiedThrough {
		msgs, err := sortedCopies(entries, copiedThrough)
		if err != nil {
			return err
		}
		markerSeq, err = q.broker.CommitBatch(ctx, append(msgs, &nats.Msg{
			Subject: markerSubject, Data: strconv.AppendUint(nil, last.seq, 10), Header: nats.Header{
				jetstream.ExpectedLastSubjSeqHeader: {strconv.FormatUint(markerSeq, 10)},
				jetstream.MsgRollup:                 {jetstream.MsgRollupSubject},
			},
		}))
		if err != nil {
			return broker.ClassifyError(err)
		}
	}
	last.seq = max(last.seq, copiedThrough)
	if err := q.RemoveThrough(ctx, last); err != nil {
		return err
	}
	_ = q.broker.Lanes.Delete(ctx, markerSeq) // If it remains, the next call replaces it.
	return nil
}

// sortedCopies returns the messages that add the entries after a sequence to their queues, and wake those up.
func sortedCopies(entries []Entry, after uint64) ([]*nats.Msg, error) {
	var copies, wakeUps []*nats.Msg
	woken := map[uint64]bool{}
	for _, entry := range entries {
		if entry.seq <= after {
			continue
		}
		d, wakeUp := entry.Delivery, WakeUp(entry.Delivery)
		data, err := proto.Marshal(d)
		wakeUpData, wakeUpErr := proto.Marshal(wakeUp)
		if err := errors.Join(err, wakeUpErr); err != nil {
			return nil, fmt.Errorf("encode a queued delivery: %w", err)
		}
		copies = append(copies, &nats.Msg{Subject: SubjectQueue(d).subject, Data: data})
		if !woken[d.GetSubjectKey()] {
			woken[d.GetSubjectKey()] = true
			wakeUps = append(wakeUps, &nats.Msg{Subject: EndpointLane(wakeUp).subject(), Data: wakeUpData})
		}
	}
	return append(copies, wakeUps...), nil
}

// EnqueueWakeUp adds a wake-up to the end of its endpoint's lane, and returns that lane.
func (q *Queues) EnqueueWakeUp(ctx context.Context, wakeUp *storedpb.QueuedDelivery) (Lane, error) {
	lane := EndpointLane(wakeUp)
	_, err := put(ctx, q.broker.Lanes, lane.subject(), nil, wakeUp)
	return lane, err
}
