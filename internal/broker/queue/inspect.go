package queue

import (
	"context"
	"errors"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
)

// The functions in this file let the reconciler find out where a pending delivery could be waiting.

// Mark is the end of the streams that feed the shared queues and the retry queues, at one moment.
type Mark struct{ events, retries, batches uint64 }

// Mark returns the current end of the queues.
func (q *Queues) Mark(ctx context.Context) (Mark, error) {
	var last [3]uint64
	for i, s := range []*broker.Stream{q.broker.Events, q.broker.Retries, q.broker.Batches} {
		info, err := s.Info(ctx)
		if err != nil {
			return Mark{}, broker.ClassifyError(err)
		}
		last[i] = info.State.LastSeq
	}
	return Mark{last[0], last[1], last[2]}, nil
}

// Scope selects the queues in which some of a tenant's deliveries may wait, apart from schedules and lanes.
type Scope struct {
	Tenant id.UID
	// FirstAttempts adds the queues on EVENTS to the retry queues.
	FirstAttempts bool
}

// Fetched reports whether dispatchers have fetched every message up to mark that may hold a delivery of the scope.
func (q *Queues) Fetched(ctx context.Context, mark Mark, scope Scope) (bool, error) {
	return q.passed(ctx, mark, scope, func(info *jetstream.ConsumerInfo) uint64 { return info.Delivered.Stream })
}

// Acknowledged is like Fetched, but also requires that the dispatchers have finished with those messages.
func (q *Queues) Acknowledged(ctx context.Context, mark Mark, scope Scope) (bool, error) {
	return q.passed(ctx, mark, scope, func(info *jetstream.ConsumerInfo) uint64 { return info.AckFloor.Stream })
}

// passed reports whether none of the scope's messages lie between a consumer's position and mark.
func (q *Queues) passed(
	ctx context.Context, mark Mark, scope Scope, position func(*jetstream.ConsumerInfo) uint64,
) (bool, error) {
	b := q.broker
	last := map[*broker.Stream]uint64{b.Events: mark.events, b.Retries: mark.retries, b.Batches: mark.batches}
	// consumerPassed checks the messages that match the filters, or by default all of the consumer's messages.
	consumerPassed := func(s *broker.Stream, config jetstream.ConsumerConfig, filters ...string) (bool, error) {
		var after uint64
		consumer, err := s.Consumer(ctx, config.Durable)
		if err == nil {
			if info := consumer.CachedInfo(); info.NumPending == 0 && info.NumAckPending == 0 {
				return true, nil
			}
			after = position(consumer.CachedInfo())
		} else if !errors.Is(err, jetstream.ErrConsumerNotFound) {
			return false, broker.ClassifyError(err)
		}
		if filters == nil {
			filters = []string{config.FilterSubject}
		}
		return noneBetween(ctx, s, after, last[s], filters)
	}

	if scope.FirstAttempts {
		cursor, _, err := q.readCursor(ctx)
		if err != nil {
			return false, broker.ClassifyError(err)
		}
		ordered := eventFilters("*", scope.Tenant, broker.OrderedSuffix)
		if copied, err := noneBetween(ctx, b.Events, max(cursor.GetSeq(), 1)-1, mark.events, ordered); !copied {
			return false, err
		}
	}
	for _, name := range SharedQueues() {
		var filters []string
		if !name.HoldsRetries() {
			if !scope.FirstAttempts {
				continue
			}
			filters = eventFilters(string(name), scope.Tenant, "", broker.OrderedSuffix)
		}
		stream, config := q.sharedConfig(name)
		if passed, err := consumerPassed(stream, config, filters...); !passed {
			return false, err
		}
	}
	stream, config := q.laneConfig(retryLane(scope.Tenant))
	return consumerPassed(stream, config)
}

// eventFilters returns the subjects of a class that a tenant's deliveries can come from: its own events and broadcasts.
func eventFilters(class string, tenant id.UID, suffixes ...string) (filters []string) {
	for _, owner := range []id.UID{tenant, id.System} {
		for _, suffix := range suffixes {
			filters = append(filters, broker.EventsPrefix+class+"."+owner.String()+suffix)
		}
	}
	return filters
}

// noneBetween reports whether the stream has no message in (after, last] that matches any of the filters.
func noneBetween(ctx context.Context, s *broker.Stream, after, last uint64, filters []string) (bool, error) {
	for _, filter := range filters {
		first, err := s.Next(ctx, filter, after)
		if errors.Is(err, broker.ErrNotFound) {
			continue
		}
		if err != nil || first.Sequence <= last {
			return false, err
		}
	}
	return true, nil
}

// Occupied is the set of lanes that had messages at one moment.
type Occupied map[Lane]bool

// OccupiedLanes lists the lanes in the order in which deliveries move through them, so that it cannot miss a delivery
// that moves from a batch to the front of its lane meanwhile.
func (q *Queues) OccupiedLanes(ctx context.Context) (Occupied, error) {
	backs, _, err := q.BatchLanes(ctx)
	if err != nil {
		return nil, err
	}
	fronts, err := q.Lanes(ctx)
	occupied := Occupied{}
	for _, lane := range append(backs, fronts...) {
		occupied[lane.Front()] = true
	}
	return occupied, err
}

// MayHold reports whether a delivery to the endpoint could be in any of the lanes.
func (o Occupied) MayHold(tenant, endpoint id.UID, host string) bool {
	return o[Lane{Kind: KindEndpoint, tenant: tenant, target: endpoint}] ||
		o[Lane{Kind: KindOrdered, tenant: tenant, target: endpoint}] ||
		o[Lane{Kind: KindHost, tenant: tenant, target: hashHost(host)}]
}

// Scheduled returns the ids of the tenant's deliveries whose schedule JetStream has not fired yet. Of those in batches,
// it returns only the ones that are overdue.
func (q *Queues) Scheduled(ctx context.Context, tenant id.UID) (map[id.ID]bool, error) {
	prefix := broker.WaitingPrefix + tenant.String() + "."
	info, err := q.broker.Retries.Info(ctx, jetstream.WithSubjectFilter(prefix+"*"))
	if err != nil {
		return nil, broker.ClassifyError(err)
	}
	scheduled := map[id.ID]bool{}
	for subject := range info.State.Subjects {
		name, _, _ := strings.Cut(strings.TrimPrefix(subject, prefix), "-")
		if delivery, ok := id.Prefix("").Parse(name); ok && !strings.HasSuffix(subject, expiryTimerSuffix) {
			scheduled[delivery] = true
		}
	}
	for _, owner := range []id.UID{tenant, allTenants} {
		if err := q.addOverdueBatches(ctx, owner, scheduled); err != nil {
			return nil, err
		}
	}
	return scheduled, nil
}

func (q *Queues) addOverdueBatches(ctx context.Context, owner id.UID, scheduled map[id.ID]bool) error {
	filter := broker.WaitingBatchesPrefix + owner.String() + ".>"
	for after := uint64(0); ; {
		msg, err := q.broker.Batches.Next(ctx, filter, after)
		if errors.Is(err, broker.ErrNotFound) {
			return nil
		}
		if err != nil {
			return err
		}
		after = msg.Sequence
		deliveries, _ := decodeBatch(msg.Data) // The deliveries of an undecodable batch are as good as lost.
		for _, d := range deliveries {
			if d.GetDue() < q.broker.Now().UnixNano() {
				scheduled[id.FromBytes(d.GetDelivery())] = true
			}
		}
	}
}
