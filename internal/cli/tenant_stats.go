package cli

import (
	"context"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func listTenantStats() *cobra.Command {
	cmd := command("stats", "List the tenants with their failure rate, backlog and storage, worst first",
		"ringback tenants stats --order-by backlog --limit 10")
	f := newFieldFlags(cmd)
	f.text("search", "search", "with this `text` in the id or name, in any letter case")
	f.text("order-by", "order_by", "sort by failure_rate, backlog or stored_bytes")
	f.choices("order-by", pb.TenantOrder(0))
	limit := addLimitFlag(cmd)
	addCSVFlag(cmd)
	return clientCommand(cmd, func(ctx context.Context, c *client, _ []string) error {
		request := &pb.ListTenantStatsRequest{PageSize: pageSizeFor(*limit)}
		if err := f.fill(request); err != nil {
			return err
		}
		tenants := paging.All(ctx, c.query.ListTenantStats, request, (*pb.ListTenantStatsResponse).GetTenants)
		return printList(c, paging.First(int(*limit), tenants), output.Layout[*pb.TenantStats]{
			Columns: "ID,NAME,ATTEMPTS,FAILED,BACKLOG,STORED",
			Row: func(t *pb.TenantStats) output.Row {
				return output.Row{
					output.Plain(t.GetTenantId()), output.Plain(t.GetName()), output.Plain(humanize.Comma(t.GetAttempts())),
					output.Plain(describe.Percent(t.GetFailureRate())), output.Plain(humanize.Comma(t.GetBacklog())),
					output.Plain(humanize.IBytes(uint64(t.GetStoredBytes()))),
				}
			},
			Empty: "No tenant matches.",
		})
	})
}
