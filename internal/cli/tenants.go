package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func tenantsCommand() *cobra.Command {
	return parentCommand("tenants", "Add and remove your customers", createTenant(), listTenants(), showTenant(),
		updateTenant(), deleteTenant(), listTenantStats())
}

func tenantFlags(cmd *cobra.Command) *fieldFlags {
	f := newFieldFlags(cmd)
	f.text("name", "name", "a name for people")
	addAliasAndMetadataFlags(f)
	// Both flags also accept a quota in the form in which `tenants show` prints it.
	f.converted("publish-quota", "publish_quota",
		"the most events that it may publish in a second, a `number`; 0 is no limit",
		func(text string) (string, error) {
			return strings.NewReplacer("/s", "", "none", "0").Replace(text), nil
		})
	f.converted("storage-quota", "storage_quota",
		"the most that it may have stored, a `size` such as 10GiB; 0 leaves it to the fair-share rule",
		func(text string) (string, error) { return strings.Replace(text, "fair share", "0", 1), nil })
	return f
}

func createTenant() *cobra.Command {
	cmd := command("create TENANT", "Add a tenant", `ringback tenants create acme --name "Acme Ltd"`)
	f := tenantFlags(cmd)
	return clientCommand(cmd, func(ctx context.Context, c *client, args []string) error {
		tenant := &pb.Tenant{Id: args[0]}
		if err := f.fill(tenant); err != nil {
			return err
		}
		tenant, err := c.admin.CreateTenant(ctx, &pb.CreateTenantRequest{Tenant: tenant})
		if err != nil {
			return err
		}
		return c.printResult(tenant, "Created tenant %s.", output.Bold(tenant.GetId()))
	})
}

func listTenants() *cobra.Command {
	cmd := command("list", "List the tenants", "ringback tenants list --search acme")
	search := cmd.Flags().String("search", "", "with this `text` in the id or name, in any letter case")
	return clientCommand(cmd, func(ctx context.Context, c *client, _ []string) error {
		empty := "No tenants yet. Add one with `ringback tenants create acme`."
		if *search != "" {
			empty = "No tenant matches."
		}
		request := &pb.ListTenantsRequest{Search: *search, PageSize: pageSize}
		tenants := paging.All(ctx, c.admin.ListTenants, request, (*pb.ListTenantsResponse).GetTenants)
		return printList(c, tenants, output.Layout[*pb.Tenant]{
			Columns: "ID,NAME,QUOTA,CREATED",
			Row: func(t *pb.Tenant) output.Row {
				return output.Row{
					output.Plain(t.GetId()), output.Plain(t.GetName()), output.Plain(quota(t)),
					output.Ago(t.GetCreatedAt()),
				}
			},
			Empty: empty,
		})
	})
}

func quota(tenant *pb.Tenant) string {
	if tenant.GetPublishQuota() == 0 {
		return "none"
	}
	return fmt.Sprintf("%g/s", tenant.GetPublishQuota())
}

func storageQuota(tenant *pb.Tenant) string {
	if tenant.GetStorageQuota() == 0 {
		return "fair share"
	}
	return humanize.IBytes(uint64(tenant.GetStorageQuota()))
}

func showTenant() *cobra.Command {
	cmd := command("show TENANT", "Show a tenant", "ringback tenants show acme")
	return clientCommand(cmd, func(ctx context.Context, c *client, args []string) error {
		tenant, err := c.admin.GetTenant(ctx, &pb.GetTenantRequest{TenantId: args[0]})
		if status.Code(err) == codes.NotFound {
			if aliased, lookupErr := c.admin.LookupTenant(ctx, &pb.LookupTenantRequest{Name: args[0]}); lookupErr == nil {
				tenant, err = aliased, nil
			}
		}
		if err != nil {
			return err
		}
		if c.json {
			return c.out.JSON(tenant)
		}
		details := output.NewTable(c.out)
		details.AddField("Tenant", tenant.GetId())
		details.AddField("Alias", tenant.GetAlias())
		details.AddField("Name", tenant.GetName())
		addMetadataFields(details, tenant.GetMetadata())
		details.AddField("Quota", quota(tenant))
		details.AddField("Storage quota", storageQuota(tenant))
		details.AddField("Created", output.Timestamp(tenant.GetCreatedAt()))
		details.Flush()
		return nil
	})
}

func updateTenant() *cobra.Command {
	cmd := command("update TENANT", "Change a tenant's settings", "ringback tenants update acme --publish-quota 500")
	f := tenantFlags(cmd)
	return clientCommand(cmd, func(ctx context.Context, c *client, args []string) error {
		tenant := &pb.Tenant{}
		if err := f.fill(tenant); err != nil {
			return err
		}
		mask, err := f.mask()
		if err != nil {
			return err
		}
		tenant, err = c.admin.UpdateTenant(ctx, &pb.UpdateTenantRequest{TenantId: args[0], Tenant: tenant, UpdateMask: mask})
		if err != nil {
			return err
		}
		return c.printResult(tenant, "Updated tenant %s.", output.Bold(tenant.GetId()))
	})
}

func deleteTenant() *cobra.Command {
	cmd := command("delete TENANT", "Erase a tenant with its keys, endpoints, events and history",
		"ringback tenants delete acme --yes")
	yes := cmd.Flags().BoolP("yes", "y", false, "confirm that it is to be erased for good")
	return clientCommand(cmd, func(ctx context.Context, c *client, args []string) error {
		if !*yes {
			return usagef("this erases %q with all its events and history, for good: add --yes to go ahead", args[0])
		}
		result, err := c.admin.DeleteTenant(ctx, &pb.DeleteTenantRequest{TenantId: args[0]})
		if err != nil {
			return err
		}
		return c.printResult(result, "Erased tenant %s.", output.Bold(args[0]))
	})
}
