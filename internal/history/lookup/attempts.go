package lookup

import (
	"context"
	"math"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// maxConcurrentFetches is the number of messages that one call reads from the broker concurrently.
const maxConcurrentFetches = 8

// An AttemptPage selects a range of a delivery's attempts.
type AttemptPage struct {
	From    int64 // The earliest start time to include, in Unix nanoseconds.
	Earlier int   // The number of attempts before From, used for numbering.
	Limit   int
	Bodies  bool // Include the response bodies and headers.
}

// Attempts lists a delivery's attempts, oldest first.
func (r *Reader) Attempts(ctx context.Context, row history.Delivery, page AttemptPage) ([]*pb.Attempt, error) {
	attempts, err := readComplete(ctx, r, row.Tenant, func() ([]history.Attempt, error) {
		return r.history.Attempts(ctx, &row, page.From, page.Limit)
	})
	if err != nil {
		return nil, err
	}
	shown, wanted := make([]*pb.Attempt, len(attempts)), make([]detail, len(attempts))
	for i, attempt := range attempts {
		shown[i] = attemptSummary(row.ID, row.Origin, attempt, page.Earlier+i+1)
		wanted[i] = detail{row.ID, attempt, shown[i]}
	}
	return shown, r.fetchDetails(ctx, wanted, page.Bodies)
}

// Attempt returns the tenant's delivery and that delivery's attempt, given their public ids.
func (r *Reader) Attempt(
	ctx context.Context, tenant id.UID, deliveryID, attemptID string,
) (history.Delivery, history.Attempt, error) {
	row, err := r.Row(ctx, tenant, deliveryID)
	if err != nil {
		return row, history.Attempt{}, err
	}
	wanted, _ := id.Attempt.Parse(attemptID)
	attempts, err := r.history.Attempts(ctx, &row, 0, math.MaxInt)
	if err != nil {
		return row, history.Attempt{}, storeError(ctx, err)
	}
	for _, attempt := range attempts {
		if attempt.ID(row.ID) == wanted {
			return row, attempt, nil
		}
	}
	return row, history.Attempt{}, apierr.NotFound("attempt", attemptID)
}

// EndpointAttempts returns up to limit attempts that match the filter, in its order, and the cursor of each.
func (r *Reader) EndpointAttempts(
	ctx context.Context, filter history.AttemptFilter, limit int,
) ([]*pb.Attempt, []history.AttemptCursor, error) {
	attempts, err := readComplete(ctx, r, filter.Tenant, func() ([]history.EndpointAttempt, error) {
		return r.history.EndpointAttempts(ctx, filter, limit)
	})
	if err != nil {
		return nil, nil, err
	}
	shown, wanted := make([]*pb.Attempt, len(attempts)), make([]detail, len(attempts))
	cursors := make([]history.AttemptCursor, len(attempts))
	for i, a := range attempts {
		shown[i], cursors[i] = attemptSummary(a.Delivery, a.Origin, a.Attempt, a.Number), a.Cursor()
		wanted[i] = detail{a.Delivery, a.Attempt, shown[i]}
	}
	return shown, cursors, r.fetchDetails(ctx, wanted, true)
}

func attemptSummary(delivery id.ID, origin history.Origin, attempt history.Attempt, number int) *pb.Attempt {
	shown := &pb.Attempt{
		Id:         id.Attempt.Format(attempt.ID(delivery)),
		EventId:    id.Event.Format(origin.Event),
		EndpointId: origin.EndpointID,
		DeliveryId: id.Delivery.Format(delivery),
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

// A detail is an attempt summary that still needs the fields that only its full record has.
type detail struct {
	delivery id.ID
	history.Attempt
	shown *pb.Attempt
}

// fetchDetails completes the summaries from their records, reading each message once. An attempt whose record is no
// longer in the broker is left as a summary.
func (r *Reader) fetchDetails(ctx context.Context, wanted []detail, bodies bool) error {
	bySeq := map[uint64][]detail{}
	for _, d := range wanted {
		bySeq[d.Seq] = append(bySeq[d.Seq], d)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxConcurrentFetches)
	for seq, details := range bySeq {
		group.Go(func() error {
			message, err := r.log.Records(ctx, seq)
			if missing(err) {
				return nil
			}
			for _, d := range details {
				// If the stream was replaced and audit has not noticed yet, the sequence may hold another delivery's
				// record.
				records := message.GetRecords()
				if d.Index < len(records) && id.FromBytes(records[d.Index].GetDelivery()) == d.delivery {
					addDetails(d.shown, records[d.Index].GetAttempt(), bodies)
				}
			}
			return err
		})
	}
	return group.Wait()
}

func addDetails(shown *pb.Attempt, attempt *storedpb.Attempt, body bool) {
	shown.Url, shown.Error, shown.ResponseErased = attempt.GetUrl(), attempt.GetError(), attempt.GetResponseErased()
	if body {
		shown.ResponseBody, shown.ResponseHeaders = attempt.GetResponseBody(), attempt.GetResponseHeaders()
	}
}
