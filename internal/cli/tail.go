package cli

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func tailCommand() *cobra.Command {
	cmd := command("tail", "Show attempts as they happen", "ringback tail --endpoint billing --failed")
	endpoints := cmd.Flags().StringSlice("endpoint", nil, "only these endpoints; repeat it, or use commas")
	failed := cmd.Flags().Bool("failed", false, "only attempts that failed")
	return clientCommand(cmd, inScope(func(ctx context.Context, c *client, tenant string, _ []string) error {
		request := &pb.WatchAttemptsRequest{TenantId: tenant, EndpointIds: *endpoints}
		for everWatched := false; ; {
			watched, err := c.watch(ctx, request, *failed)
			everWatched = everWatched || watched
			switch {
			case ctx.Err() != nil:
				return nil
			case !everWatched, status.Code(err) != codes.Unavailable && !errors.Is(err, io.EOF):
				return err
			case watched:
				c.errOut.Linef("%s",
					output.Yellow("The connection was lost. Until it is back, attempts show only in `ringback deliveries list`."))
			}
			_ = sleep(ctx, time.Second) // The next iteration handles an interruption.
		}
	}))
}

// watch prints attempts until the stream ends. began reports whether the watch was established.
func (c *client) watch(ctx context.Context, request *pb.WatchAttemptsRequest, failedOnly bool) (began bool, err error) {
	stream, err := c.query.WatchAttempts(ctx, request)
	if err != nil {
		return false, err
	}
	if header, _ := stream.Header(); header != nil { // Without a header the call has failed, and Recv returns why.
		began = true
		c.errOut.Linef("%s", output.Dim("Waiting for attempts. Ctrl-C stops."))
	}
	for {
		seen, err := stream.Recv()
		switch {
		case err != nil:
			return began, err
		case failedOnly && seen.GetAttempt().GetSucceeded():
		case c.json:
			if err := c.out.JSON(seen); err != nil {
				return began, err
			}
		default:
			c.printWatchedAttempt(seen.GetDelivery(), seen.GetAttempt(), request.GetTenantId())
		}
	}
}

func (c *client) printWatchedAttempt(d *pb.Delivery, a *pb.Attempt, scope string) {
	after := output.State(describe.Enum(d.GetState()))
	if d.GetState() == pb.DeliveryState_DELIVERY_STATE_PENDING && d.GetNextAttemptAt() != nil {
		after.Text = "next " + describe.Relative(d.GetNextAttemptAt().AsTime(), time.Now())
	}
	c.out.Linef("%s  %s  %s → %s  #%d %s %s  %s", output.Dim(a.GetStartedAt().AsTime().Format(time.TimeOnly)),
		d.GetId(), d.GetType(),
		endpointName(d, scope), a.GetNumber(), outcome(a),
		output.Dim("("+describe.ApproxDuration(a.GetDuration().AsDuration())+")"), after)
}
