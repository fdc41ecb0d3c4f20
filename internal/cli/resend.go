package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func resendEvent() *cobra.Command {
	cmd := command("resend EVENT ENDPOINT", "Make one attempt to send an event to an endpoint, even one that it missed",
		"ringback events resend evt_01JB8ZQ4T5M2X7K9R3W6YV0000 billing")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		resent, err := c.ingest.ResendEvent(ctx, &pb.ResendEventRequest{TenantId: tenant, Id: args[0], EndpointId: args[1]})
		if err != nil {
			return err
		}
		return c.printResult(resent, "Asked for one attempt of %s.", output.Bold(resent.GetDeliveryId()))
	}))
}
