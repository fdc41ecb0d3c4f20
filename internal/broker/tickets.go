package broker

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// ticketsOf is a ticket for each of an entry's deliveries that is ordered, or for each that is not.
func ticketsOf(tenant id.UID, seq uint64, entry *storedpb.Entry, ordered bool) []*storedpb.QueuedDelivery {
	var tickets []*storedpb.QueuedDelivery
	for _, ticket := range entry.GetReplayPage().GetTickets() {
		if ticket.GetOrdered() == ordered {
			tickets = append(tickets, ticket)
		}
	}
	event, trigger := entry.GetEvent(), pb.Trigger_TRIGGER_PUBLISH
	if event.GetTest() {
		trigger = pb.Trigger_TRIGGER_TEST
	}
	for _, target := range event.GetTargets() {
		if target.GetOrdered() == ordered {
			tickets = append(tickets, &storedpb.QueuedDelivery{
				Delivery: id.FromBytes(event.GetId()).WithIndex(uint16(target.GetIndex())).Bytes(),
				Tenant:   cmp.Or(target.GetTenant(), uint64(tenant)),
				Endpoint: target.GetEndpoint(),
				Event:    event.GetId(), EventSeq: seq,
				Trigger: trigger, Ordered: ordered,
				Due: event.GetDeliverAt(), DeliverAt: event.GetDeliverAt(),
				Revision: entry.GetRevision(),
			})
		}
	}
	return tickets
}

func waitingSubjectOf(ticket *storedpb.QueuedDelivery) string {
	return waitingSubject + id.UID(ticket.GetTenant()).String() + "." + id.FromBytes(ticket.GetDelivery()).String()
}

// alarmSubjectOf is apart from the delivery's own, since an alarm that is set late must not replace a retry.
func alarmSubjectOf(ticket *storedpb.QueuedDelivery) string {
	return waitingSubjectOf(ticket) + "-alarm"
}

// Schedule has the ticket come out of DueRetries at its due time. It replaces the delivery's earlier schedule.
// A step of the plan that was scheduled a moment ago, by a dispatcher that then died, is not scheduled again.
func (b *Broker) Schedule(ctx context.Context, ticket *storedpb.QueuedDelivery) error {
	step := fmt.Sprintf("%s/%d/%t/%d", id.FromBytes(ticket.GetDelivery()), ticket.GetAttempts(), ticket.GetWindow() != "", ticket.GetHeldSeq())
	header := nats.Header{
		"Nats-Schedule":        {"@at " + time.Unix(0, ticket.GetDue()).UTC().Format(time.RFC3339Nano)},
		"Nats-Schedule-Target": {dueSubject},
		jetstream.MsgIDHeader:  {step},
	}
	subject := waitingSubjectOf(ticket)
	if ticket.GetHeldSeq() != 0 {
		subject = alarmSubjectOf(ticket)
	}
	_, err := b.retries.put(ctx, subject, header, ticket)
	return err
}

// Unschedule drops a delivery's schedule, if it has one.
func (b *Broker) Unschedule(ctx context.Context, ticket *storedpb.QueuedDelivery) error {
	return explain(b.retries.purge(ctx, waitingSubjectOf(ticket)))
}

// Disarm drops the alarm that was set for a held ticket.
func (b *Broker) Disarm(ctx context.Context, held *storedpb.QueuedDelivery) error {
	return explain(b.retries.purge(ctx, alarmSubjectOf(held)))
}

// MakeDue has the ticket come out of DueRetries now, beside any schedule that its delivery has.
func (b *Broker) MakeDue(ctx context.Context, ticket *storedpb.QueuedDelivery) error {
	_, err := b.retries.put(ctx, dueSubject, nil, ticket)
	return err
}

func (s *stream) put(ctx context.Context, subject string, header nats.Header, ticket *storedpb.QueuedDelivery) (uint64, error) {
	data, err := proto.Marshal(ticket)
	if err != nil {
		return 0, err
	}
	receipt, err := s.writer.write(&nats.Msg{Subject: subject, Header: header, Data: data}).Wait(ctx)
	return receipt.Seq, err
}
