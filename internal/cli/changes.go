package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/paging"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func changesCommand() *cobra.Command {
	cmd := command("changes", "Show who changed tenants, keys and endpoints, oldest first", "ringback changes --tenant acme")
	return remote(cmd, inScope(func(ctx context.Context, c *client, tenant string, _ []string) error {
		changes := paging.All(ctx, c.admin.ListChanges, &pb.ListChangesRequest{TenantId: tenant, PageSize: pageSize}, (*pb.ListChangesResponse).GetChanges)
		return printList(c, changes, layout[*pb.Change]{
			columns: "TIME,ACTOR,ACTION,TENANT,ID,FIELDS",
			row: func(change *pb.Change) row {
				return row{
					plain(describe.Time(change.GetTime().AsTime())), plain(change.GetActor()), plain(change.GetAction()),
					plain(change.GetTenantId()), plain(change.GetResourceId()), plain(strings.Join(change.GetFields(), ",")),
				}
			},
			empty: "Nothing has been changed yet.",
		})
	}))
}
