package ingest

import (
	"context"
	"time"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
)

const (
	// referenceLookupTimeout limits how long publishing waits for the history.
	referenceLookupTimeout = time.Second
	// referenceCandidates is how many of the events whose reference has the same hash are compared.
	referenceCandidates = 8
)

// referenceFinder returns the FindReference function of one publish call. It finds nothing once the history has proved
// unavailable, because publishing must continue without the history. The broker then still detects a reference that was
// used within the idempotency window.
func (s *Service) referenceFinder(ctx context.Context, tenant id.UID) func(reference string) uint64 {
	var err error
	return func(reference string) (seq uint64) {
		if err == nil {
			seq, err = s.eventWithReference(ctx, tenant, reference)
		}
		return seq
	}
}

// eventWithReference returns the sequence of the tenant's first event with a reference, or 0 if the history has none.
func (s *Service) eventWithReference(ctx context.Context, tenant id.UID, reference string) (uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, referenceLookupTimeout)
	defer cancel()
	filter := history.EventFilter{Tenant: tenant, Reference: reference, OldestFirst: true}
	locations, err := s.History.FindEvents(ctx, filter, referenceCandidates)
	if err != nil {
		return 0, err
	}
	events, err := s.History.ReadEvents(ctx, tenant, locations)
	for _, event := range events {
		if event.Owner == tenant && event.GetReference() == reference {
			return event.Seq, nil
		}
	}
	return 0, err
}
