package query

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// One call of ListEvents ends its page once it has read this many events, or this many bytes of them.
	maxScannedEvents = 2000
	maxScannedBytes  = 32 << 20
	// scanStep is how many events are held in memory at a time.
	scanStep = 32
)

// ListEvents implements pb.QueryServiceServer. The history finds the candidates, and each is then read from the broker
// and checked against what the caller may see of it.
func (s *Service) ListEvents(ctx context.Context, req *pb.ListEventsRequest) (*pb.ListEventsResponse, error) {
	size, sizeErr := api.PageSize(req.GetPageSize())
	if err := cmp.Or(sizeErr, s.config.Registry.Sync(ctx)); err != nil {
		return nil, err
	}
	filter, err := s.eventFilter(tenantOf(ctx), req)
	if err != nil {
		return nil, err
	}
	pager := newPager(filter.Tenant, filter.Type, filter.Reference, filter.Subject, filter.Unmatched, filter.FilterError,
		req.GetContains(), filter.OldestFirst)
	filter.After, err = pager.start(req, id.Event)
	if err != nil {
		return nil, err
	}
	if err := s.catchUpIf(ctx, req.GetConsistent()); err != nil {
		return nil, err
	}

	scan := eventScan{service: s, filter: filter, contains: []byte(req.GetContains()), size: size}
	more, err := scan.run(ctx)
	if err != nil {
		return nil, fmt.Errorf("list events: %w", err)
	}
	page := &pb.ListEventsResponse{Events: scan.page}
	if more {
		page.NextPageToken = pager.token(scan.filter.After)
	}
	return page, nil
}

func (s *Service) eventFilter(tenant id.UID, req *pb.ListEventsRequest) (filter history.EventFilter, err error) {
	filter = history.EventFilter{
		Tenant: tenant, Type: req.GetType(), Reference: req.GetReference(), Unmatched: req.GetUnmatched(),
		OldestFirst: req.GetOldestFirst(),
	}
	if req.GetSubject() != "" {
		subjects, err := publish.Subjects([]string{req.GetSubject()}) // Normalise it as publishing does.
		if err != nil {
			return filter, apierr.Invalid("subject", "is not a valid subject: give it exactly as it was published")
		}
		filter.Subject = subjects[0]
	}
	if name := req.GetFilterErrorEndpointId(); name != "" {
		if tenant == id.System {
			return filter, apierr.Invalid("filter_error_endpoint_id",
				"needs a tenant: give the id of the endpoint's tenant")
		}
		endpoint := s.config.Registry.Endpoint(tenant, name)
		if endpoint == nil {
			return filter, apierr.NotFound("endpoint", name)
		}
		filter.FilterError = endpoint.UID
	}
	filter.From, filter.Until, err = timeRange(req.GetFrom(), req.GetUntil())
	return filter, err
}

// An eventScan fills one page of ListEvents.
type eventScan struct {
	service  *Service
	filter   history.EventFilter // Its After is the last event that has been examined.
	contains []byte
	size     int

	page                                   []*pb.Event
	pageBytes, scannedEvents, scannedBytes int
}

// run examines events until the page is full, the scan has reached its limits, or no events are left. It reports
// whether there are events that it has not examined.
func (s *eventScan) run(ctx context.Context) (more bool, err error) {
	reader := s.service.config.History
	for {
		limit := s.size - len(s.page) + 1
		if len(s.contains) > 0 {
			limit = max(limit, 8*scanStep)
		}
		locations, err := reader.FindEvents(ctx, s.filter, limit)
		if err != nil {
			return false, err
		}
		for some := range slices.Chunk(locations, scanStep) {
			events, err := reader.ReadEvents(ctx, s.filter.Tenant, some)
			if err != nil {
				return false, err
			}
			for i, event := range events {
				if s.full() {
					return true, nil
				}
				if err := s.examine(ctx, event); err != nil {
					return false, err
				}
				s.filter.After = some[i].ID
			}
		}
		if len(locations) < limit {
			return false, nil
		}
	}
}

func (s *eventScan) full() bool {
	return len(s.page) == s.size || s.pageBytes >= maxPageBytes-publish.MaxBody ||
		s.scannedEvents >= maxScannedEvents || s.scannedBytes >= maxScannedBytes
}

// examine adds an event to the page if the caller's view of it matches.
func (s *eventScan) examine(ctx context.Context, event lookup.Event) error {
	s.scannedEvents++
	if event.Event == nil {
		return nil
	}
	v, f := s.service.viewOf(s.filter.Tenant, event), &s.filter
	if f.Type != "" && v.GetType() != f.Type || f.Reference != "" && v.GetReference() != f.Reference ||
		f.Subject != "" && !slices.Contains(v.subjects, f.Subject) {
		return nil
	}
	if len(s.contains) > 0 {
		found, err := s.searchBody(ctx, v)
		if err != nil || !found {
			return err
		}
	}
	if shown := s.service.eventProto(v); shown != nil {
		s.page, s.pageBytes = append(s.page, shown), s.pageBytes+proto.Size(shown)
	}
	return nil
}

// searchBody reports whether the caller may read the event's payload, and it contains the text.
func (s *eventScan) searchBody(ctx context.Context, v view) (bool, error) {
	if !v.payloadReadable {
		return false, nil
	}
	body, err := s.service.readPayload(ctx, v.Event, publish.MaxBody)
	if errors.Is(err, errPayloadGone) {
		return false, nil
	}
	s.scannedBytes += len(body)
	return bytes.Contains(body, s.contains), err
}
