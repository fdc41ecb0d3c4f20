package cli

import (
	"context"

	"github.com/spf13/cobra"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func consoleLinkCommand() *cobra.Command {
	cmd := command("console-link", "Print a short-lived link into one tenant's console",
		"ringback console-link --tenant acme --ttl 1h --read-only")
	f := newFieldFlags(cmd)
	f.text("ttl", "ttl", "the `duration` for which it can be opened; 15m by default")
	f.toggle("read-only", "read_only", "let the visitor look, but change nothing and see no secret")
	f.toggle("with-token", "with_token", "also print a Bearer token for the API; both last for --ttl, up to 28d")
	f.list("feature-flags", "feature_flags", "also show the event types that have one of these flags")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, _ []string) error {
		request := &pb.CreateConsoleLinkRequest{TenantId: tenant}
		if err := f.fill(request); err != nil {
			return err
		}
		link, err := c.admin.CreateConsoleLink(ctx, request)
		if err != nil {
			return err
		}
		if link.GetToken() != "" {
			return c.printResult(link, "%s\n%s", link.GetUrl(), link.GetToken())
		}
		return c.printResult(link, "%s", link.GetUrl())
	}))
}
