package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func cancelUnsubscribed() *cobra.Command {
	cmd := command("cancel-unsubscribed ENDPOINT", "Cancel pending deliveries of types that an endpoint no longer wants",
		"ringback endpoints cancel-unsubscribed billing --dry-run")
	dryRun := cmd.Flags().Bool("dry-run", false, "count the deliveries, and cancel nothing")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		request := &pb.CancelUnsubscribedRequest{TenantId: tenant, Id: args[0], DryRun: *dryRun}
		total := &pb.CancelUnsubscribedResponse{}
		for more := true; more; more = request.GetPageToken() != "" {
			page, err := c.ingest.CancelUnsubscribed(ctx, request)
			if err != nil {
				return err
			}
			total.Cancelled += page.GetCancelled()
			request.PageToken = page.GetNextPageToken()
		}
		verb, noun := "Cancelled", "deliveries"
		if *dryRun {
			verb = "Dry run: would cancel"
		}
		if total.GetCancelled() == 1 {
			noun = "delivery"
		}
		return c.printResult(total, "%s %d %s of types that %s no longer subscribes to.",
			verb, total.GetCancelled(), noun, output.Bold(args[0]))
	}))
}
