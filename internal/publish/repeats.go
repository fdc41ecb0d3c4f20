package publish

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

func fingerprint(event *storedpb.Event) []byte {
	hash := sha256.New()
	hash.Write([]byte(event.GetType() + "\x00" + event.GetObject() + "\x00"))
	hash.Write(event.GetBody())
	return hash.Sum(nil)[:16]
}

// completeDuplicate completes a result whose event has the deduplication key of the stored event at r.Seq.
func (p *Publisher) completeDuplicate(ctx context.Context, call Call, r *Result) {
	var first *storedpb.Event
	r.Duplicate = true
	first, r.Err = p.original(ctx, call, r)
	if r.Err == nil {
		r.Event = first
	}
}

// original returns the event at r.Seq. It returns an error unless r repeats the call that published that event.
func (p *Publisher) original(ctx context.Context, call Call, r *Result) (*storedpb.Event, error) {
	tenant, repeat, seq := call.Tenant.UID, r.Event, r.Seq
	if repeat.GetObject() != "" && !repeat.GetUploaded() {
		// No stored event refers to this copy of the body, so an erasure would not find it. Delete it now.
		err := p.log.RetryPayloads(ctx, func(ctx context.Context) error {
			return p.log.DeleteObject(ctx, tenant, repeat.GetObject())
		})
		if err != nil {
			return nil, fmt.Errorf("delete duplicate body: %w", err)
		}
	}
	entry, err := p.log.Entry(ctx, seq)
	if errors.Is(err, broker.ErrNotFound) {
		entry, err = p.log.Tombstone(ctx, tenant, seq)
	}
	if err != nil && !errors.Is(err, broker.ErrNotFound) {
		return nil, fmt.Errorf("read original event: %w", err)
	}
	first, key := entry.Value.GetEvent(), repeat.GetIdempotencyKey()
	switch {
	case r.uniqueReference && (key == "" || key != first.GetIdempotencyKey()):
		return nil, apierr.Exists("reference", "another event has %q already: give each its own", repeat.GetReference())
	case first == nil:
		return nil, apierr.Exists("idempotency_key",
			"was used for an event that is no longer stored: use a new key for a new event")
	case !call.IgnoreChangedBody && !bytes.Equal(first.GetFingerprint(), repeat.GetFingerprint()):
		return nil, apierr.Exists("idempotency_key",
			"was used for an event with another type or body: use a new key for a new event")
	}
	return first, nil
}
