package ingest

import (
	"context"
	"errors"
	"strconv"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// noteLimit is how long the trail is tried for after a change.
const noteLimit = 15 * time.Second

// note adds a change that has been made to the trail. If the broker will not take it, it goes to the log instead.
func (s *Service) note(ctx context.Context, action string, tenant *registry.Tenant, resourceID string, fields ...string) {
	change := &pb.Change{Time: timestamppb.Now(), Actor: auth.Caller(ctx).Actor(), Action: action, ResourceId: resourceID, Fields: fields}
	if tenant != nil {
		change.TenantId = tenant.GetId()
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), noteLimit)
	defer cancel()
	for {
		err := s.Broker.RecordChange(ctx, change)
		if err == nil {
			return
		}
		if !broker.Sleep(ctx, 250*time.Millisecond) {
			s.Logger.Error("a change is missing from the trail", "actor", change.GetActor(), "action", action,
				"tenant", change.GetTenantId(), "resource", resourceID, "error", err)
			return
		}
	}
}

// ListChanges implements pb.AdminServiceServer.
func (s *Service) ListChanges(ctx context.Context, req *pb.ListChangesRequest) (*pb.ListChangesResponse, error) {
	size, place, err := readPage(req)
	if err != nil {
		return nil, err
	}
	after, err := strconv.ParseUint(place, 10, 63)
	if err != nil && place != "" {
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
			return nil, err
		case len(response.GetChanges()) == size:
			response.NextPageToken = api.PageToken(strconv.AppendUint(nil, after, 10))
			return response, nil
		}
		response.Changes, after = append(response.Changes, change), seq
	}
}
