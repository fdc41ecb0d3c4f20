// Package publish validates events, matches them to endpoints and stores them in the EVENTS stream. The ingest service
// uses it for producers' events, and the dispatcher for operational events.
//
// Each matching endpoint becomes a target of the stored event, and each target becomes one delivery. An event is stored
// on the live queue, or on a bulk queue if it is part of a burst. An event that repeats an idempotency key is not
// stored again; the original is returned instead.
package publish

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// maxInline is the largest body that is stored in the event's message, leaving space for the longest list of targets. A
// larger body goes to the object store.
const maxInline = 128 << 10

// A Publisher validates and stores events. It is safe for concurrent use.
type Publisher struct {
	registry  *registry.Registry
	log       *eventlog.Log
	retention delivery.Retention
	ids       id.Source
	bursts    bursts

	filterErrors prometheus.Counter
}

// New returns a Publisher that matches events against r and stores them in log.
func New(r *registry.Registry, log *eventlog.Log, retention time.Duration) *Publisher {
	return &Publisher{
		registry: r, log: log, retention: delivery.Retention(retention), filterErrors: newFilterErrorCounter(),
	}
}

// A Call holds the parameters that are common to all events of one Publish call.
type Call struct {
	Tenant      *registry.Tenant
	Test        bool
	Traceparent string
	// Admit, if set, is called for each valid event before it is stored. It can reject the event by returning an error.
	Admit func(*storedpb.Event) error
	// IgnoreChangedBody accepts a repeated idempotency key even if the type or the body differs.
	IgnoreChangedBody bool
	// FindReference, if set, returns the sequence of an earlier event with a reference, or 0. It extends the check of a
	// unique reference beyond the idempotency window.
	FindReference func(reference string) uint64
}

// A Result is the outcome of publishing one event. If Err is UNAVAILABLE, the event may still have been stored.
type Result struct {
	Event     *storedpb.Event
	Seq       uint64
	Duplicate bool
	Err       error

	uniqueReference bool // No other event of the tenant may have the event's reference.
}

// Publish stores the events in order, and returns one result for each once all are on disk or rejected.
func (p *Publisher) Publish(ctx context.Context, call Call, events ...*pb.Event) []Result {
	results := make([]Result, len(events))
	syncErr := p.registry.Sync(ctx)
	now, class, burst, deliveries := p.log.Now(), eventlog.Live, false, 0
	ids := p.ids.Series(now, len(events))
	for i, event := range events {
		r := &results[i]
		r.Err = syncErr
		if r.Err == nil {
			r.Event, r.Err = p.prepare(ctx, call, event, ids[i], now)
		}
		r.uniqueReference = event.GetUniqueReference()
		if r.Err == nil && r.uniqueReference && call.FindReference != nil {
			r.Seq = call.FindReference(event.GetReference())
		}
		if r.Seq != 0 {
			p.completeDuplicate(ctx, call, r)
		} else if r.Err == nil {
			burst = p.bursts.add(call.Tenant.UID, r.Event.GetTargets(), time.Now()) || burst
			deliveries += len(r.Event.GetTargets())
		}
	}
	if burst {
		class = p.BulkClass(call.Tenant.UID, deliveries)
	}
	p.store(ctx, call, class, results)
	return results
}

// BulkClass returns the bulk queue for a number of deliveries that are part of a tenant's burst.
func (p *Publisher) BulkClass(tenant id.UID, deliveries int) eventlog.Class {
	return p.bursts.queue(tenant, deliveries, time.Now())
}

// prepare validates and admits an event and builds its stored form. It writes a large body to the object store, but
// only after every check has passed.
func (p *Publisher) prepare(
	ctx context.Context, call Call, given *pb.Event, eventID id.ID, now time.Time,
) (*storedpb.Event, error) {
	event, err := newStoredEvent(given, now)
	if err != nil {
		return nil, err
	}
	if err := p.checkPayload(ctx, call, given.GetPayloadId(), event); err != nil {
		return nil, err
	}
	event.Targets, err = p.targets(call.Tenant, given.GetEndpointIds(), event, now)
	if err != nil {
		return nil, err
	}
	if call.Admit != nil {
		if err := call.Admit(event); err != nil {
			return nil, err
		}
	}
	event.Id, event.Test, event.Traceparent = eventID.Bytes(), call.Test, call.Traceparent
	if event.GetIdempotencyKey() != "" {
		event.Fingerprint = fingerprint(event)
	}
	if len(event.GetBody()) > maxInline {
		err = p.storeBody(ctx, call.Tenant.UID, event)
	}
	return event, err
}

// DeliveryIDs returns the ids of the deliveries that publishing the event created.
func DeliveryIDs(event *storedpb.Event) []string {
	ids := make([]string, len(event.GetTargets()))
	for i, target := range event.GetTargets() {
		ids[i] = id.Delivery.Format(id.FromBytes(event.GetId()).WithIndex(uint16(target.GetIndex())))
	}
	return ids
}
