package ingest

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/ringback-dev/ringback/internal/api/auth"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// DeleteResponse implements pb.IngestServiceServer. It is safe to repeat a call that was interrupted.
func (s *Service) DeleteResponse(ctx context.Context, req *pb.DeleteResponseRequest) (*emptypb.Empty, error) {
	if err := requireUpgrade("DeleteResponse", s.Broker.Upgraded()); err != nil {
		return nil, err
	}
	row, attempt, err := s.History.Attempt(ctx, auth.Tenant(ctx).UID, req.GetId(), req.GetAttemptId())
	if err != nil {
		return nil, err
	}
	// Finish the erasure even if the caller disconnects.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	if err := s.Log.EraseResponse(ctx, attempt.Seq, attempt.Index, row.ID); err != nil {
		return nil, fmt.Errorf("erase response: %w", err)
	}
	s.recordChange(ctx, "response.erased", s.Registry.TenantByUID(row.Tenant), req.GetAttemptId())
	return &emptypb.Empty{}, nil
}
