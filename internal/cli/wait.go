package cli

import (
	"context"
	"errors"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	pollEvery       = 200 * time.Millisecond
	recordPatience  = 5 * time.Second  // For the history to take in what is new.
	attemptPatience = 90 * time.Second // Longer than the longest timeout.
)

// pause waits for d, or until the command is interrupted.
func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// untilRecorded repeats a read that finds nothing, while the id of the event or delivery shows it to be brand new.
func untilRecorded(ctx context.Context, name string, read func() error) error {
	_, bare, _ := strings.Cut(name, "_")
	made, _ := id.Prefix("").Parse(bare)
	for {
		err := read()
		if status.Code(err) != codes.NotFound || time.Since(made.Time()).Abs() > recordPatience {
			return err
		}
		if err := pause(ctx, pollEvery); err != nil {
			return err
		}
	}
}

// awaitAttempt shows the first attempt that a delivery has over those of before, and fails if that one did.
func (c *client) awaitAttempt(ctx context.Context, before *pb.Delivery) error {
	follow := "Follow it with `ringback deliveries show " + before.GetId() + "`."
	for began := time.Now(); time.Since(began) < attemptPatience; {
		d, err := c.query.GetDelivery(ctx, &pb.GetDeliveryRequest{TenantId: before.GetTenantId(), Id: before.GetId()})
		if err != nil && status.Code(err) != codes.NotFound {
			return err
		}
		if d.GetAttemptCount() > before.GetAttemptCount() {
			return c.printResult(ctx, d)
		}
		if err := pause(ctx, pollEvery); err != nil {
			return err
		}
	}
	return advisedError{status.Error(codes.DeadlineExceeded, "no attempt yet"), follow}
}

func (c *client) printResult(ctx context.Context, d *pb.Delivery) error {
	if c.json {
		if err := c.out.json(d); err != nil {
			return err
		}
	} else {
		c.out.say("%s is %s.\n", bold(d.GetId()), byState(describe.Enum(d.GetState())))
		c.printAttempt(d.GetLastAttempt())
		c.out.say("")
		c.printNext(ctx, d)
	}
	if !d.GetLastAttempt().GetSucceeded() {
		return errors.New("the attempt failed")
	}
	return nil
}
