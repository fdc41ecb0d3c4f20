package manifest

import (
	"context"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/paging"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// allTenants is the tenant id of installation-wide keys.
const allTenants = "-"

func (p *planner) keys(ctx context.Context, tenantID string, items []item[*pb.Key], newTenant bool) (err error) {
	var all []*pb.Key
	if items != nil && !newTenant {
		request := &pb.ListKeysRequest{TenantId: tenantID}
		all, err = paging.Collect(paging.All(ctx, p.admin.ListKeys, request, (*pb.ListKeysResponse).GetKeys))
		if err != nil {
			return err
		}
	}
	for _, it := range items {
		step := &Step{Action: Create, Kind: "key", Tenant: tenantID, ID: it.name, Line: it.line}
		if i := slices.IndexFunc(all, func(have *pb.Key) bool { return have.GetId() == it.name }); i >= 0 {
			if err := p.compareKey(ctx, step, it.want, all[i]); err != nil {
				return err
			}
		}
		if step.Action != Keep {
			step.run = func(ctx context.Context) error { return p.createKey(ctx, step, it.want) }
		}
		if step.Action == Replace {
			p.deletes = append(p.deletes, step)
		} else {
			p.steps = append(p.steps, step)
		}
	}
	wanted := namesOf(items)
	for _, have := range all {
		if id := have.GetId(); p.Prune && !wanted[id] {
			p.remove("key", tenantID, id, call(p.admin.DeleteKey, &pb.DeleteKeyRequest{TenantId: tenantID, Id: id}))
		}
	}
	return p.checkOwnKeyStays()
}

// checkOwnKeyStays rejects a plan that revokes the caller's key, because every step after that would fail.
func (p *planner) checkOwnKeyStays() error {
	for _, step := range p.deletes {
		if step.Kind == "key" && step.ID == p.caller.GetKeyId() {
			return status.Errorf(codes.FailedPrecondition,
				"%s would be revoked, but this command is using it: list it unchanged, or use another key", step)
		}
	}
	return nil
}

// compareKey sets the step's action to Keep or Replace. Keys are immutable, and replacing one revokes the old key, so
// that requires Prune.
func (p *planner) compareKey(ctx context.Context, step *Step, want, have *pb.Key) error {
	visible := func(key *pb.Key) *pb.Key {
		return &pb.Key{
			Scopes: slices.Compact(slices.Sorted(slices.Values(key.GetScopes()))), Description: key.GetDescription(),
		}
	}
	step.compare(visible(want), visible(have))
	if want.GetSecret() != "" {
		switch err := p.SignIn(ctx, want.GetId(), want.GetSecret()); {
		case status.Code(err) == codes.Unauthenticated:
			step.Fields = append(step.Fields, "secret")
		case err != nil:
			return err
		}
	}
	if len(step.Fields) == 0 {
		return nil
	}
	if len(want.GetScopes()) == 0 {
		return status.Errorf(codes.InvalidArgument, "%s needs at least one scope", step)
	}
	step.Action = Replace
	if !p.Prune {
		return status.Errorf(codes.FailedPrecondition,
			"%s differs in %s, and a key cannot be changed: give it a new id, or add --prune to revoke and replace it",
			step, strings.Join(step.Fields, " and "))
	}
	return nil
}

func (p *planner) createKey(ctx context.Context, step *Step, want *pb.Key) error {
	if step.Action == Replace {
		if _, err := p.admin.DeleteKey(ctx, &pb.DeleteKeyRequest{TenantId: step.Tenant, Id: step.ID}); err != nil {
			return err
		}
	}
	made, err := p.admin.CreateKey(ctx, &pb.CreateKeyRequest{TenantId: step.Tenant, Key: want})
	if want.GetSecret() == "" {
		step.Secret = made.GetSecret()
	}
	return err
}
