package lookup

import (
	"context"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// fetchers is how many messages one call reads from the broker at once.
const fetchers = 8

// An AttemptPage chooses some of a delivery's attempts.
type AttemptPage struct {
	From    int64 // They began at this time or later, in Unix nanoseconds.
	Earlier int   // How many began before that.
	Limit   int
	Bodies  bool // With their response bodies.
}

// Attempts lists a delivery's attempts, oldest first.
func (a *Reader) Attempts(ctx context.Context, row history.Delivery, page AttemptPage) ([]*pb.Attempt, error) {
	attempts, err := a.history.Attempts(ctx, &row, page.From, page.Limit)
	if err != nil {
		return nil, away(ctx, err)
	}
	shown, wanted := make([]*pb.Attempt, len(attempts)), make([]detail, len(attempts))
	for i, attempt := range attempts {
		shown[i] = attemptSummary(attempt, page.Earlier+i+1)
		wanted[i] = detail{row.ID, attempt, shown[i]}
	}
	return shown, a.fetchDetails(ctx, wanted, page.Bodies)
}

func attemptSummary(attempt history.Attempt, number int) *pb.Attempt {
	shown := &pb.Attempt{
		Number:     int32(number),
		StartedAt:  Timestamp(attempt.Time),
		Duration:   durationpb.New(attempt.Duration),
		StatusCode: attempt.StatusCode,
		Trigger:    attempt.Trigger,
		Succeeded:  attempt.Succeeded,
	}
	if attempt.Error != pb.ErrorKind_ERROR_KIND_UNSPECIFIED {
		shown.Error = &pb.AttemptError{Kind: attempt.Error}
	}
	return shown
}

// A detail is a summary that waits for what only the attempt's record has.
type detail struct {
	delivery id.ID
	history.Attempt
	shown *pb.Attempt
}

// fetchDetails reads each message once. An attempt whose record has left the broker stays a summary.
func (a *Reader) fetchDetails(ctx context.Context, wanted []detail, bodies bool) error {
	bySeq := map[uint64][]detail{}
	for _, d := range wanted {
		bySeq[d.Seq] = append(bySeq[d.Seq], d)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(fetchers)
	for seq, details := range bySeq {
		group.Go(func() error {
			message, err := a.log.Records(ctx, seq)
			if missing(err) {
				return nil
			}
			for _, d := range details {
				// Until audit notices that the stream was replaced, the sequence may name somebody else's record.
				if records := message.GetRecords(); d.Index < len(records) && id.FromBytes(records[d.Index].GetDelivery()) == d.delivery {
					complete(d.shown, records[d.Index].GetAttempt(), bodies)
				}
			}
			return err
		})
	}
	return group.Wait()
}

func complete(shown *pb.Attempt, attempt *storedpb.Attempt, body bool) {
	shown.Url, shown.Error = attempt.GetUrl(), attempt.GetError()
	if body {
		shown.ResponseBody = attempt.GetResponseBody()
	}
}
