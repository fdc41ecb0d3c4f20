package lookup

import (
	"context"
	"errors"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Row finds one of the tenant's deliveries by the id that a caller gave. It catches up only if that is not there yet.
func (a *Reader) Row(ctx context.Context, tenant id.UID, deliveryID string) (history.Delivery, error) {
	delivery, err := parse(id.Delivery, "delivery", deliveryID)
	if err != nil {
		return history.Delivery{}, err
	}
	return insist(ctx, a, func() (history.Delivery, error) {
		row, err := a.history.Delivery(ctx, scope(tenant), delivery)
		if errors.Is(err, history.ErrNotFound) || err == nil && a.registry.IsDeleted(row.Tenant) {
			return history.Delivery{}, apierr.NotFound("delivery", deliveryID)
		}
		return row, away(ctx, err)
	})
}

func parse(prefix id.Prefix, what, text string) (id.ID, error) {
	parsed, ok := prefix.Parse(text)
	switch {
	case text == "":
		return parsed, apierr.Invalid("id", "is required")
	case !ok:
		return parsed, apierr.NotFound(what, text)
	}
	return parsed, nil
}

// Rows is a page of the deliveries that pass the filter.
func (a *Reader) Rows(ctx context.Context, filter history.Filter, limit int) ([]history.Delivery, error) {
	filter.Tenant = scope(filter.Tenant)
	rows, err := a.history.List(ctx, filter, limit)
	return rows, away(ctx, err)
}

// Delivery is Row, as the API shows it.
func (a *Reader) Delivery(ctx context.Context, tenant id.UID, deliveryID string) (*pb.Delivery, error) {
	row, err := a.Row(ctx, tenant, deliveryID)
	if err != nil {
		return nil, err
	}
	shown, err := a.Show(ctx, row)
	if err != nil {
		return nil, err
	}
	return shown[0], nil
}

// Show gives the rows as the API shows them, each with the whole of its last attempt.
func (a *Reader) Show(ctx context.Context, rows ...history.Delivery) ([]*pb.Delivery, error) {
	shown := make([]*pb.Delivery, len(rows))
	var wanted []detail
	for i, row := range rows {
		if a.registry.TenantByUID(row.Tenant) == nil { // It may be newer than this replica's copy.
			if err := a.registry.Sync(ctx); err != nil {
				return nil, err
			}
		}
		if shown[i] = a.summary(row); row.Attempts > 0 {
			wanted = append(wanted, detail{row.ID, row.Last, shown[i].GetLastAttempt()})
		}
	}
	return shown, a.fetchDetails(ctx, wanted, true)
}

func (a *Reader) summary(row history.Delivery) *pb.Delivery {
	d := &pb.Delivery{
		Id:            id.Delivery.Format(row.ID),
		EventId:       id.Event.Format(row.Event),
		EndpointId:    row.EndpointID,
		Type:          row.Type,
		Reference:     row.Reference,
		State:         row.State(),
		StateReason:   sentence(row.Reason),
		CreatedAt:     timestamppb.New(row.ID.Time()),
		AttemptCount:  int32(row.Attempts),
		NextAttemptAt: Timestamp(row.NextAttempt()),
	}
	if tenant := a.registry.TenantByUID(row.Tenant); tenant != nil {
		d.TenantId = tenant.GetId()
	}
	if !row.Carrier.IsZero() {
		d.CoalescedInto = id.Delivery.Format(row.Carrier)
	}
	if row.Attempts > 0 {
		d.LastAttempt = attemptSummary(row.Last, row.Attempts)
	}
	return d
}

// Timestamp is a stored time as the API shows it: nil for none.
func Timestamp(nanos int64) *timestamppb.Timestamp {
	if nanos == 0 {
		return nil
	}
	return timestamppb.New(time.Unix(0, nanos))
}

func sentence(reason storedpb.Reason) string {
	switch reason {
	case storedpb.Reason_REASON_FINAL_ANSWER:
		return "The last attempt failed in a way that is not retried."
	case storedpb.Reason_REASON_OUT_OF_ATTEMPTS:
		return "The retry plan ran out of attempts."
	case storedpb.Reason_REASON_OUT_OF_TIME:
		return "Its time ran out."
	case storedpb.Reason_REASON_CANCELLED:
		return "It was cancelled by a call."
	case storedpb.Reason_REASON_ENDPOINT_DELETED:
		return "Its endpoint was deleted."
	case storedpb.Reason_REASON_ERASED:
		return "Its payload was erased."
	case storedpb.Reason_REASON_UNREADABLE:
		return "Its stored event could not be read."
	default:
		return ""
	}
}
