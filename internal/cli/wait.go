package cli

import (
	"context"
	"errors"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/cli/output"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	pollInterval       = 200 * time.Millisecond
	historyLagTimeout  = 5 * time.Second  // How long a new event or delivery may take to appear in the history.
	attemptWaitTimeout = 90 * time.Second // Longer than the maximum timeout of an attempt.
)

// sleep waits for d, or until ctx is cancelled.
func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// untilRecorded calls read, and retries it on NotFound while the timestamp in the id shows that the event or delivery
// is too new to be in the history.
func untilRecorded(ctx context.Context, name string, read func() error) error {
	_, bare, _ := strings.Cut(name, "_")
	made, _ := id.Prefix("").Parse(bare)
	for {
		err := read()
		if status.Code(err) != codes.NotFound || time.Since(made.Time()).Abs() > historyLagTimeout {
			return err
		}
		if err := sleep(ctx, pollInterval); err != nil {
			return err
		}
	}
}

// awaitAttempt waits until the delivery has more attempts than it had in before, and prints the latest one. It returns
// an error if that attempt failed.
func (c *client) awaitAttempt(ctx context.Context, before *pb.Delivery) error {
	follow := "Follow it with `ringback deliveries show " + before.GetId() + "`."
	for began := time.Now(); time.Since(began) < attemptWaitTimeout; {
		d, err := c.query.GetDelivery(ctx, &pb.GetDeliveryRequest{TenantId: before.GetTenantId(), Id: before.GetId()})
		if err != nil && status.Code(err) != codes.NotFound {
			return err
		}
		if d.GetAttemptCount() > before.GetAttemptCount() {
			return c.printLastAttempt(ctx, d)
		}
		if err := sleep(ctx, pollInterval); err != nil {
			return err
		}
	}
	return advisedError{status.Error(codes.DeadlineExceeded, "no attempt yet"), follow}
}

func (c *client) printLastAttempt(ctx context.Context, d *pb.Delivery) error {
	if c.json {
		if err := c.out.JSON(d); err != nil {
			return err
		}
	} else {
		c.out.Linef("%s is %s.\n", output.Bold(d.GetId()), output.State(describe.Enum(d.GetState())))
		c.printAttempt(d.GetLastAttempt())
		c.out.Linef("")
		c.printNext(ctx, d)
	}
	if !d.GetLastAttempt().GetSucceeded() {
		return errors.New("the attempt failed")
	}
	return nil
}
