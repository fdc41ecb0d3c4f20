package publish

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// store writes the events of the results that have no error, and completes those results. If the broker is briefly
// unavailable, it writes the events that failed again. The broker recognizes those that it had stored after all.
func (p *Publisher) store(ctx context.Context, call Call, class eventlog.Class, results []Result) {
	var pending []*Result
	for i := range results {
		if results[i].Err == nil && !results[i].Duplicate {
			pending = append(pending, &results[i])
		}
	}
	if len(pending) == 0 {
		return
	}
	ordered := 0
	for _, r := range pending {
		if isOrdered(r.Event) {
			ordered++
		}
	}
	revision, repeated := p.registry.Revision(), false
	_ = p.log.RetryEvents(ctx, func() error { // Each result has its own error.
		writes := make([]*broker.Write, len(pending))
		for i, r := range pending {
			entry := &storedpb.Entry{Revision: revision, Kind: &storedpb.Entry_Event{Event: r.Event}}
			writes[i] = p.log.Append(ctx, call.Tenant.UID, class, p.deduplicationKey(r), entry)
		}
		var failed []*Result
		for i, r := range pending {
			p.complete(ctx, call, r, writes[i], repeated)
			// An ordered event that is written again could end up behind a later one of the same call.
			if apierr.Is(r.Err, apierr.KindUnavailable) && (ordered == 1 || !isOrdered(r.Event)) {
				failed = append(failed, r)
			}
		}
		pending, repeated = failed, true
		if len(failed) > 0 {
			return failed[0].Err
		}
		return nil
	})
}

func isOrdered(event *storedpb.Event) bool {
	return slices.ContainsFunc(event.GetTargets(), (*storedpb.Target).GetOrdered)
}

// deduplicationKey returns the key by which the broker recognizes a repeated write of the event, or "" if none is
// needed. Each key costs the broker memory for the length of the idempotency window.
func (p *Publisher) deduplicationKey(r *Result) string {
	event := r.Event
	if r.uniqueReference {
		return "\x00reference/" + event.GetReference() // An idempotency key cannot contain a NUL byte.
	}
	if event.GetIdempotencyKey() != "" || !p.log.CanRetryEvents() {
		return event.GetIdempotencyKey()
	}
	return "\x00" + string(event.GetId())
}

// complete waits for the write of r's event, and fills in r. repeated says that an earlier write may have stored it.
func (p *Publisher) complete(ctx context.Context, call Call, r *Result, write *broker.Write, repeated bool) {
	receipt, err := write.Wait(ctx)
	if receipt.Duplicate && repeated {
		var own bool
		own, err = p.isStoredAt(ctx, r, receipt.Seq)
		receipt.Duplicate = !own
	}
	r.Seq, r.Duplicate, r.Err = receipt.Seq, receipt.Duplicate, err
	switch {
	case err != nil:
	case receipt.Duplicate:
		p.completeDuplicate(ctx, call, r)
	default:
		p.filterErrors.Add(float64(len(r.Event.GetFilterErrors())))
	}
}

// isStoredAt reports whether the message at seq, which has r's deduplication key, is r's own event and not another
// call's.
func (p *Publisher) isStoredAt(ctx context.Context, r *Result, seq uint64) (bool, error) {
	event := r.Event
	if event.GetIdempotencyKey() == "" && !r.uniqueReference {
		return true, nil
	}
	first, err := p.log.Entry(ctx, seq)
	if errors.Is(err, broker.ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("read original event: %w", err)
	}
	return bytes.Equal(first.Value.GetEvent().GetId(), event.GetId()), nil
}

// storeBody moves the event's body to the object store. Each attempt uses a new name, so that a late message of a
// failed attempt cannot replace the object that the event refers to.
func (p *Publisher) storeBody(ctx context.Context, tenant id.UID, event *storedpb.Event) error {
	name, body := id.Event.Format(id.FromBytes(event.GetId())), event.GetBody()
	event.Object, event.Body = name, nil
	failures, incomplete := 0, false
	return p.log.RetryPayloads(ctx, func(ctx context.Context) error {
		if incomplete {
			// An erasure would not find what the failed attempt may have stored.
			if err := p.log.DeleteObject(ctx, tenant, event.GetObject()); err != nil {
				return fmt.Errorf("delete an incomplete body: %w", err)
			}
			failures++
			event.Object = fmt.Sprintf("%s-%d", name, failures)
		}
		_, err := p.log.PutObject(ctx, tenant, event.GetObject(), event.GetContentType(), bytes.NewReader(body))
		incomplete = err != nil
		return err
	})
}
