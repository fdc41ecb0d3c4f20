package ingest

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// changeLogTimeout is how long recordChange keeps retrying.
const changeLogTimeout = 15 * time.Second

// announceChange publishes the operational event for a completed change to an endpoint. If that fails, it only logs.
func (s *Service) announceChange(ctx context.Context, eventType string, endpoint *registry.Endpoint, fields []string) {
	event := publish.Operational{
		Type: eventType, Key: id.NewUID().String(), About: endpoint, Body: publish.Details{Fields: fields},
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), changeLogTimeout)
	defer cancel()
	err := s.Publisher.PublishOperational(ctx, event)
	for apierr.Is(err, apierr.KindUnavailable) && broker.Sleep(ctx, 250*time.Millisecond) {
		err = s.Publisher.PublishOperational(ctx, event)
	}
	if err != nil {
		s.Logger.Warn("an operational event was not published", "type", eventType,
			"tenant", endpoint.Spec.GetTenantId(), "endpoint", endpoint.Spec.GetId(), "error", err)
	}
}

// recordChange adds a completed change to the change log. If the broker does not accept it in time, the change is
// written to the process log instead.
func (s *Service) recordChange(
	ctx context.Context, action string, tenant *registry.Tenant, resourceID string, fields ...string,
) {
	change := &pb.Change{
		Time: timestamppb.New(s.Broker.Now()), Actor: auth.Caller(ctx).Actor(), Action: action,
		ResourceId: resourceID, Fields: fields,
	}
	if tenant != nil {
		change.TenantId = tenant.GetId()
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), changeLogTimeout)
	defer cancel()
	for {
		err := s.Broker.RecordChange(ctx, change)
		if err == nil {
			return
		}
		if !broker.Sleep(ctx, 250*time.Millisecond) {
			s.Logger.Error("a change is missing from the change log", "actor", change.GetActor(), "action", action,
				"tenant", change.GetTenantId(), "resource", resourceID, "error", err)
			return
		}
	}
}

// ListChanges implements pb.AdminServiceServer.
func (s *Service) ListChanges(ctx context.Context, req *pb.ListChangesRequest) (*pb.ListChangesResponse, error) {
	size, cursor, err := readPage(req)
	if err != nil {
		return nil, err
	}
	after, err := strconv.ParseUint(cursor, 10, 63)
	if err != nil && cursor != "" {
		return nil, api.BadPageToken()
	}
	tenantID := req.GetTenantId()
	if tenantID == registry.AllTenants {
		tenantID = ""
	}
	response := &pb.ListChangesResponse{}
	for {
		change, seq, err := s.Broker.NextChange(ctx, tenantID, after)
		switch {
		case errors.Is(err, broker.ErrNotFound):
			return response, nil
		case err != nil:
			return nil, fmt.Errorf("read change log: %w", err)
		case len(response.GetChanges()) == size:
			response.NextPageToken = api.PageToken(strconv.AppendUint(nil, after, 10))
			return response, nil
		}
		response.Changes, after = append(response.Changes, change), seq
	}
}
