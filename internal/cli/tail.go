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
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func tailCommand() *cobra.Command {
	cmd := command("tail", "Show attempts as they happen", "ringback tail --endpoint billing --failed")
	endpoints := cmd.Flags().StringSlice("endpoint", nil, "only these endpoints; repeat it, or use commas")
	failed := cmd.Flags().Bool("failed", false, "only attempts that failed")
	return remote(cmd, inScope(func(ctx context.Context, c *client, tenant string, _ []string) error {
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
				c.notes.say("%s", yellow("The connection was lost. Until it is back, attempts show only in `ringback deliveries list`."))
			}
			_ = pause(ctx, time.Second) // An interruption ends the next round.
		}
	}))
}

// watch prints attempts until the stream ends, and reports whether it ever began.
func (c *client) watch(ctx context.Context, request *pb.WatchAttemptsRequest, failedOnly bool) (began bool, err error) {
	stream, err := c.query.WatchAttempts(ctx, request)
	if err != nil {
		return false, err
	}
	if header, _ := stream.Header(); header != nil { // Without one, Recv says why.
		began = true
		c.notes.say("%s", dim("Waiting for attempts. Ctrl-C stops."))
	}
	for {
		seen, err := stream.Recv()
		switch {
		case err != nil:
			return began, err
		case failedOnly && seen.GetAttempt().GetSucceeded():
		case c.json:
			if err := c.out.json(seen); err != nil {
				return began, err
			}
		default:
			c.printSeen(seen.GetDelivery(), seen.GetAttempt(), request.GetTenantId())
		}
	}
}

func (c *client) printSeen(d *pb.Delivery, a *pb.Attempt, scope string) {
	after := byState(describe.Enum(d.GetState()))
	if d.GetState() == pb.DeliveryState_DELIVERY_STATE_PENDING && d.GetNextAttemptAt() != nil {
		after.text = "next " + describe.Relative(d.GetNextAttemptAt().AsTime(), time.Now())
	}
	c.out.say("%s  %s  %s → %s  #%d %s %s  %s", dim(a.GetStartedAt().AsTime().Format(time.TimeOnly)), d.GetId(), d.GetType(),
		endpointName(d, scope), a.GetNumber(), outcome(a), dim("("+describe.ApproxDuration(a.GetDuration().AsDuration())+")"), after)
}
