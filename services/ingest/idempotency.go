package ingest

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// claimTTL is how long a request may keep its idempotency key claimed. It frees the key if the gateway dies.
	claimTTL          = 30 * time.Second
	claimPollInterval = 20 * time.Millisecond

	maxSavedResponse        = 64 << 10
	maxSavedResponseOfAdmin = 1 << 20
)

// responsePurpose binds an encrypted response to the name under which it is stored.
func responsePurpose(name string) seal.Purpose { return seal.Purpose("saved response " + name) }

// BeginRequest implements pb.IdempotencyServiceServer. A claim is a stored value without a response.
func (s *Service) BeginRequest(ctx context.Context, req *pb.BeginRequestRequest) (*pb.BeginRequestResponse, error) {
	if len(req.GetKey()) == 0 {
		return nil, apierr.Invalid("key", "is required")
	}
	name := auth.PrivateName(ctx, req.GetKey())
	for {
		saved, err := s.State.SavedResponse(ctx, name)
		if err != nil {
			return nil, fmt.Errorf("read saved response: %w", err)
		}
		if saved.Present && saved.Value.GetSealed() == nil {
			if !broker.Sleep(ctx, claimPollInterval) {
				return nil, ctx.Err()
			}
			continue
		}
		if saved.Present {
			response, err := s.openResponse(ctx, name, saved.Value)
			if !errors.Is(err, broker.ErrTenantDeleted) {
				return &pb.BeginRequestResponse{Response: response}, err
			}
		}
		// Refusing now keeps the gateway from running a request whose response could not be saved.
		if err := s.admission.responses.checkRoom(budgetOwner(ctx), s.Broker.IdempotencyWindow()); err != nil {
			return nil, err
		}
		saved.Value = &storedpb.SavedResponse{}
		err = saved.SaveWithTTL(ctx, claimTTL)
		if !errors.Is(err, broker.ErrConflict) {
			return &pb.BeginRequestResponse{Claim: int64(saved.Revision())}, err
		}
	}
}

// budgetOwner returns the tenant whose budget the caller's saved responses count against, or nil for the operator.
func budgetOwner(ctx context.Context) *registry.Tenant {
	if caller := auth.Caller(ctx); !caller.IsInstallationWide() {
		return caller.Tenant
	}
	return nil
}

func (s *Service) openResponse(ctx context.Context, name string, saved *storedpb.SavedResponse) ([]byte, error) {
	key, err := s.Registry.DataKey(ctx, id.UID(saved.GetTenant()))
	if err != nil {
		return nil, err
	}
	response, err := key.Open(responsePurpose(name), saved.GetSealed())
	if err != nil {
		return nil, fmt.Errorf("decrypt saved response: %w", err)
	}
	return response, nil
}

// FinishRequest implements pb.IdempotencyServiceServer.
func (s *Service) FinishRequest(ctx context.Context, req *pb.FinishRequestRequest) (*emptypb.Empty, error) {
	caller, name := auth.Caller(ctx), auth.PrivateName(ctx, req.GetKey())
	saved, err := s.State.SavedResponse(ctx, name)
	if err != nil {
		return nil, fmt.Errorf("read claim: %w", err)
	}
	if !saved.Present || int64(saved.Revision()) != req.GetClaim() || saved.Value.GetSealed() != nil {
		return nil, apierr.Precondition("claim: it has ended: begin the request again")
	}
	refusal := s.admission.storage.checkRegistryRoom()
	if size := len(req.GetResponse()); size > maxSavedResponseOfAdmin || size > maxSavedResponse && !caller.Admin {
		refusal = apierr.TooLarge("response", "1 MiB for the admin, and otherwise 64 KiB")
	}
	if len(req.GetResponse()) == 0 {
		return &emptypb.Empty{}, saved.Remove(ctx)
	}
	if refusal == nil {
		refusal = s.admission.responses.charge(budgetOwner(ctx), s.Broker.IdempotencyWindow(), len(req.GetResponse()))
	}
	if refusal != nil {
		_ = saved.Remove(ctx) // If this fails, the claim expires.
		return nil, refusal
	}
	if err := s.Registry.Sync(ctx); err != nil {
		return nil, fmt.Errorf("sync registry: %w", err)
	}
	owner := id.System
	if tenant := s.Registry.Tenant(req.GetOwner()); tenant != nil && caller.MayName(tenant.GetId()) {
		owner = tenant.UID
	}
	key, err := s.Registry.DataKey(ctx, owner)
	if err != nil {
		return nil, err
	}
	saved.Value.Tenant, saved.Value.Sealed = uint64(owner), key.Seal(responsePurpose(name), req.GetResponse())
	if err := saved.SaveWithTTL(ctx, s.Broker.IdempotencyWindow()); err != nil {
		return nil, fmt.Errorf("save response: %w", err)
	}
	return &emptypb.Empty{}, nil
}
