package cli

import (
	"context"
	"iter"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ringback-dev/ringback/internal/api/paging"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// idLookup reports whether a resource has exactly the given id. tenant may be allTenants.
type idLookup func(ctx context.Context, tenant, id string) (bool, error)

// resolveQualifiedIDs accepts TENANT/ID, the form in which commands print endpoints and keys, wherever cmd takes such
// an id. It removes the prefix from args and from the flags, and selects that tenant.
func (c *client) resolveQualifiedIDs(ctx context.Context, cmd *cobra.Command, args []string) error {
	var err error
	switch {
	case strings.Contains(cmd.Use, "ENDPOINT"):
		err = c.unqualify(ctx, args, c.hasEndpoint)
	case strings.Contains(cmd.Use, "KEY"):
		err = c.unqualify(ctx, args, c.hasKey)
	}
	if err != nil {
		return err
	}
	if flag := cmd.Flag("filter-error"); flag != nil {
		ids := []string{flag.Value.String()}
		if err := c.unqualify(ctx, ids, c.hasEndpoint); err != nil {
			return err
		}
		_ = flag.Value.Set(ids[0]) // It cannot fail for a string.
	}
	if flag := cmd.Flag("endpoint"); flag != nil {
		if list, ok := flag.Value.(pflag.SliceValue); ok {
			ids := list.GetSlice()
			if err := c.unqualify(ctx, ids, c.hasEndpoint); err != nil {
				return err
			}
			return list.Replace(ids)
		}
	}
	return nil
}

// unqualify removes the tenant from each TENANT/ID in ids. An id may itself contain a slash, so it is left unchanged if
// a resource has exactly that id, or if the key may not check that.
func (c *client) unqualify(ctx context.Context, ids []string, exists idLookup) error {
	for i, given := range ids {
		tenant, id, _ := strings.Cut(strings.TrimSpace(given), "/")
		if tenant == "" || id == "" {
			continue
		}
		scope, err := c.scope(ctx)
		if err != nil {
			return err
		}
		if literal, err := exists(ctx, scope, tenant+"/"+id); literal || err != nil {
			continue
		}
		if tenant != scope {
			if _, err := c.admin.GetTenant(ctx, &pb.GetTenantRequest{TenantId: tenant}); err != nil {
				continue
			}
			if scope != allTenants {
				return usagef("%q belongs to the tenant %q, but this command is for %q: name one tenant, with --tenant %s",
					given, tenant, scope, tenant)
			}
		}
		c.chosenTenant, ids[i] = tenant, id
	}
	return nil
}

func (c *client) hasEndpoint(ctx context.Context, tenant, id string) (bool, error) {
	request := &pb.ListEndpointsRequest{TenantId: tenant, Search: id, PageSize: pageSize}
	return containsID(paging.All(ctx, c.admin.ListEndpoints, request, (*pb.ListEndpointsResponse).GetEndpoints), id)
}

func (c *client) hasKey(ctx context.Context, tenant, id string) (bool, error) {
	if tenant == allTenants { // Keys are listed one tenant at a time.
		only, err := c.tenant(ctx)
		if isUsageError(err) {
			return false, nil // With several tenants, a plain id would need --tenant.
		}
		if err != nil {
			return false, err
		}
		tenant = only
	}
	request := &pb.ListKeysRequest{TenantId: tenant, PageSize: pageSize}
	return containsID(paging.All(ctx, c.admin.ListKeys, request, (*pb.ListKeysResponse).GetKeys), id)
}

func containsID[M interface{ GetId() string }](items iter.Seq2[M, error], id string) (bool, error) {
	for item, err := range items {
		if err != nil || item.GetId() == id {
			return err == nil, err
		}
	}
	return false, nil
}
