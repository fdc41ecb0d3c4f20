// Package publish accepts events: it checks them, matches them to endpoints, and stores them. `ingest` takes producers'
// events through it, and dispatchers their operational ones.
package publish

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// maxInline is the largest body that stays in its event's own message, beside a full list of targets.
const maxInline = 128 << 10

// An Publisher accepts events.
type Publisher struct {
	registry  *registry.Registry
	log       *eventlog.Log
	retention delivery.Retention
	ids       id.Source
	bursts    bursts
}

// New stores events in log.
func New(r *registry.Registry, log *eventlog.Log, retention time.Duration) *Publisher {
	return &Publisher{registry: r, log: log, retention: delivery.Retention(retention)}
}

// A Call is what the events of one call share.
type Call struct {
	Tenant      *registry.Tenant
	Test        bool
	Traceparent string
	// Admit, if set, has the last word on each event that is otherwise fine.
	Admit func(*storedpb.Event) error
}

// A Result is what became of one event. If Err is UNAVAILABLE, it may have been stored all the same.
type Result struct {
	Event     *storedpb.Event
	Seq       uint64
	Duplicate bool
	Err       error
}

// Publish returns once each event is on disk or refused. They are stored in their order.
func (in *Publisher) Publish(ctx context.Context, call Call, events ...*pb.Event) []Result {
	results := make([]Result, len(events))
	syncErr := in.registry.Sync(ctx)
	now, class, burst, deliveries := time.Now(), eventlog.Live, false, 0
	ids := in.ids.Series(now, len(events))
	for i, event := range events {
		r := &results[i]
		if r.Err = syncErr; r.Err == nil {
			r.Event, r.Err = in.prepare(ctx, call, event, ids[i], now)
		}
		if r.Err == nil {
			burst = in.bursts.add(call.Tenant.UID, r.Event.GetTargets(), now) || burst
			deliveries += len(r.Event.GetTargets())
		}
	}
	if burst {
		class = in.BulkClass(call.Tenant.UID, deliveries)
	}
	revision := in.registry.Revision()
	writes := make([]*broker.Write, len(events))
	for i, r := range results {
		if r.Err == nil {
			entry := &storedpb.Entry{Revision: revision, Kind: &storedpb.Entry_Event{Event: r.Event}}
			writes[i] = in.log.Append(ctx, call.Tenant.UID, class, r.Event.GetIdempotencyKey(), entry)
		}
	}
	for i, write := range writes {
		if write == nil {
			continue
		}
		receipt, err := write.Wait(ctx)
		if results[i].Seq, results[i].Duplicate, results[i].Err = receipt.Seq, receipt.Duplicate, err; receipt.Duplicate {
			results[i].Event, results[i].Err = in.original(ctx, call.Tenant.UID, results[i].Event, receipt.Seq)
		}
	}
	return results
}

// BulkClass is the feed for some deliveries that are part of a tenant's burst.
func (in *Publisher) BulkClass(tenant id.UID, deliveries int) eventlog.Class {
	return in.bursts.feed(tenant, deliveries, time.Now())
}

// prepare stores nothing until the event has passed every check.
func (in *Publisher) prepare(ctx context.Context, call Call, given *pb.Event, eventID id.ID, now time.Time) (*storedpb.Event, error) {
	event, err := checked(given, now)
	if err != nil {
		return nil, err
	}
	if err := in.checkPayload(ctx, call, given.GetPayloadId(), event); err != nil {
		return nil, err
	}
	if event.Targets, err = in.targets(call.Tenant, given.GetEndpointIds(), event, now); err != nil {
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
	if body := event.GetBody(); len(body) > maxInline {
		event.Object, event.Body = id.Event.Format(eventID), nil
		_, err = in.log.PutObject(ctx, call.Tenant.UID, event.GetObject(), event.GetContentType(), bytes.NewReader(body))
	}
	return event, err
}

func fingerprint(event *storedpb.Event) []byte {
	hash := sha256.New()
	hash.Write([]byte(event.GetType() + "\x00" + event.GetObject() + "\x00"))
	hash.Write(event.GetBody())
	return hash.Sum(nil)[:16]
}

// original is the event that first had repeat's idempotency key.
func (in *Publisher) original(ctx context.Context, tenant id.UID, repeat *storedpb.Event, seq uint64) (*storedpb.Event, error) {
	if repeat.GetObject() != "" && !repeat.GetUploaded() {
		// No event names this copy of the body, so an erasure would miss it.
		if err := in.log.DeleteObject(ctx, tenant, repeat.GetObject()); err != nil {
			return nil, err
		}
	}
	first, err := in.log.Entry(ctx, seq)
	if errors.Is(err, broker.ErrNotFound) {
		first, err = in.log.Tombstone(ctx, tenant, seq)
	}
	if errors.Is(err, broker.ErrNotFound) {
		return nil, apierr.Exists("idempotency_key", "was used for an event that is no longer stored")
	}
	if err != nil {
		return nil, err
	}
	if !bytes.Equal(first.Value.GetEvent().GetFingerprint(), repeat.GetFingerprint()) {
		return nil, apierr.Exists("idempotency_key", "was used for an event with another type or body")
	}
	return first.Value.GetEvent(), nil
}

// DeliveryIDs are those that publishing an event made.
func DeliveryIDs(event *storedpb.Event) []string {
	ids := make([]string, len(event.GetTargets()))
	for i, target := range event.GetTargets() {
		ids[i] = id.Delivery.Format(id.FromBytes(event.GetId()).WithIndex(uint16(target.GetIndex())))
	}
	return ids
}
