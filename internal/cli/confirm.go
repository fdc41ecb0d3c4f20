package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// backlogTimeout limits the wait for a count of pending deliveries, so that a slow history does not block a deletion.
const backlogTimeout = 5 * time.Second

// deletion identifies an endpoint that is about to be deleted or, if endpoint is empty, a whole tenant.
type deletion struct{ tenant, endpoint string }

func (d deletion) String() string {
	if d.endpoint == "" {
		return "tenant " + d.tenant
	}
	return "endpoint " + d.tenant + "/" + d.endpoint
}

// addYesFlag adds --yes to a command that calls confirmDeletions.
func addYesFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().BoolP("yes", "y", false, "in a terminal, do not ask before cancelling pending deliveries")
}

// confirmDeletions asks the user to confirm deletions that would cancel pending deliveries, and returns an error unless
// the user agrees. It never asks a script, which it recognizes by --json or by a redirected stream.
func (c *client) confirmDeletions(ctx context.Context, deletions ...deletion) error {
	if c.json || !output.IsTerminal(c.in) || !output.IsTerminal(c.out.Writer()) || !output.IsTerminal(c.errOut.Writer()) {
		return nil
	}
	ask := false
	for _, d := range deletions {
		switch pending, err := c.backlog(ctx, d); {
		case status.Code(err) == codes.NotFound, status.Code(err) == codes.PermissionDenied,
			status.Code(err) == codes.Unauthenticated: // The deletion reports these itself.
		case err != nil:
			ask = true
			c.errOut.Linef("Deleting %s cancels its pending deliveries, which cannot be counted now: %s", d, errorMessage(err))
		case pending > 0:
			ask = true
			c.errOut.Linef("Deleting %s cancels %s.", d, output.Bold(describe.Count(pending, "pending delivery")))
		}
	}
	if !ask {
		return nil
	}
	fmt.Fprint(c.errOut.Writer(), "Continue? [y/N] ")
	reply, err := bufio.NewReader(c.in).ReadString('\n')
	if err != nil && !errors.Is(err, io.EOF) {
		return fmt.Errorf("read the reply: %w", err)
	}
	reply = strings.ToLower(strings.TrimSpace(reply))
	if reply == "y" || reply == "yes" {
		return nil
	}
	return advisedError{
		errors.New("nothing was changed"), "`ringback endpoints pause` stops an endpoint and keeps its deliveries.",
	}
}

// backlog returns the number of pending deliveries that a deletion would cancel.
func (c *client) backlog(ctx context.Context, d deletion) (int64, error) {
	ctx, cancel := context.WithTimeout(ctx, backlogTimeout)
	defer cancel()
	if d.endpoint == "" {
		stats, err := c.query.GetTenantStats(ctx, &pb.GetTenantStatsRequest{TenantId: d.tenant})
		return stats.GetBacklog(), err
	}
	stats, err := c.query.GetEndpointStats(ctx, &pb.GetEndpointStatsRequest{TenantId: d.tenant, Id: d.endpoint})
	return stats.GetBacklog(), err
}
