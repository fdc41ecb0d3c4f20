package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func changesCommand() *cobra.Command {
	cmd := command("changes", "Show who changed tenants, keys and endpoints, oldest first",
		"ringback changes --tenant acme")
	addCSVFlag(cmd)
	return clientCommand(cmd, inScope(func(ctx context.Context, c *client, tenant string, _ []string) error {
		changes := paging.All(ctx, c.admin.ListChanges, &pb.ListChangesRequest{TenantId: tenant, PageSize: pageSize},
			(*pb.ListChangesResponse).GetChanges)
		return printList(c, changes, output.Layout[*pb.Change]{
			Columns: "TIME,ACTOR,ACTION,TENANT,ID,FIELDS",
			Row: func(change *pb.Change) output.Row {
				return output.Row{
					output.Plain(describe.Time(change.GetTime().AsTime())), output.Plain(change.GetActor()),
					output.Plain(change.GetAction()),
					output.Plain(change.GetTenantId()), output.Plain(change.GetResourceId()),
					output.Plain(strings.Join(change.GetFields(), ",")),
				}
			},
			Empty: "Nothing has been changed yet.",
		})
	}))
}
