package lookup

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Row returns the tenant's delivery with the given public id. It waits for the history to catch up only if the delivery
// is not found at first.
func (r *Reader) Row(ctx context.Context, tenant id.UID, deliveryID string) (history.Delivery, error) {
	delivery, err := parse(id.Delivery, "delivery", deliveryID)
	if err != nil {
		return history.Delivery{}, err
	}
	return retryAfterCatchUp(ctx, r, func() (history.Delivery, error) {
		row, err := r.history.Delivery(ctx, scope(tenant), delivery)
		if errors.Is(err, history.ErrNotFound) || err == nil && r.registry.IsDeleted(row.Tenant) {
			return history.Delivery{}, apierr.NotFound("delivery", deliveryID)
		}
		return row, storeError(ctx, err)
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

// Rows returns up to limit deliveries that match the filter.
func (r *Reader) Rows(ctx context.Context, filter history.Filter, limit int) ([]history.Delivery, error) {
	filter.Tenant = scope(filter.Tenant)
	return readComplete(ctx, r, filter.Tenant, func() ([]history.Delivery, error) {
		return r.history.List(ctx, filter, limit)
	})
}

// Reread returns the current state of some of a tenant's deliveries, by id.
func (r *Reader) Reread(
	ctx context.Context, tenant id.UID, rows []history.Delivery,
) (map[id.ID]history.Delivery, error) {
	ids := make([]id.ID, len(rows))
	for i, row := range rows {
		ids[i] = row.ID
	}
	current, err := r.history.Deliveries(ctx, tenant, ids)
	return current, storeError(ctx, err)
}

// ReplayedEvents returns those of the rows' events of which a replay has created any delivery.
func (r *Reader) ReplayedEvents(ctx context.Context, tenant id.UID, rows []history.Delivery) (map[id.ID]bool, error) {
	replayed, err := r.history.ReplayedEvents(ctx, tenant, rows)
	return replayed, storeError(ctx, err)
}

// Delivery is like Row, but returns the delivery in its API form.
func (r *Reader) Delivery(ctx context.Context, tenant id.UID, deliveryID string) (*pb.Delivery, error) {
	row, err := r.Row(ctx, tenant, deliveryID)
	if err != nil {
		return nil, err
	}
	shown, err := r.Show(ctx, row)
	if err != nil {
		return nil, err
	}
	return shown[0], nil
}

// Show converts rows to their API form, including the full details of each delivery's last attempt.
func (r *Reader) Show(ctx context.Context, rows ...history.Delivery) ([]*pb.Delivery, error) {
	shown := make([]*pb.Delivery, len(rows))
	var wanted []detail
	for i, row := range rows {
		if r.registry.TenantByUID(row.Tenant) == nil { // The tenant may be newer than this replica's registry.
			if err := r.registry.Sync(ctx); err != nil {
				return nil, fmt.Errorf("sync registry: %w", err)
			}
		}
		shown[i] = r.summary(row)
		if row.Attempts > 0 {
			wanted = append(wanted, detail{row.ID, row.Last, shown[i].GetLastAttempt()})
		}
	}
	return shown, r.fetchDetails(ctx, wanted, true)
}

func (r *Reader) summary(row history.Delivery) *pb.Delivery {
	d := &pb.Delivery{
		Id:            id.Delivery.Format(row.ID),
		EventId:       id.Event.Format(row.Event),
		EndpointId:    row.EndpointID,
		Type:          row.Type,
		Reference:     row.Reference,
		Test:          row.Test,
		State:         row.State(),
		StateReason:   reasonText(row.Reason),
		CreatedAt:     timestamppb.New(row.ID.Time()),
		AttemptCount:  int32(row.Attempts),
		NextAttemptAt: Timestamp(row.NextAttempt()),
	}
	if tenant := r.registry.TenantByUID(row.Tenant); tenant != nil {
		d.TenantId = tenant.GetId()
	}
	if !row.CoalescedInto.IsZero() {
		d.CoalescedInto = id.Delivery.Format(row.CoalescedInto)
	}
	if !row.ReplayOf.IsZero() {
		d.ReplayOf = id.Delivery.Format(row.ReplayOf)
	}
	if row.Attempts > 0 {
		d.LastAttempt = attemptSummary(row.ID, row.Origin, row.Last, row.Attempts)
	}
	return d
}

// Timestamp converts Unix nanoseconds to a protobuf timestamp. It returns nil for 0.
func Timestamp(nanos int64) *timestamppb.Timestamp {
	if nanos == 0 {
		return nil
	}
	return timestamppb.New(time.Unix(0, nanos))
}

func reasonText(reason storedpb.Reason) string {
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
	case storedpb.Reason_REASON_ENDPOINT_INACTIVE:
		return "Its endpoint was paused or disabled."
	case storedpb.Reason_REASON_MANUAL_ONLY:
		return "It was created by resending the event, so it has no retry plan."
	case storedpb.Reason_REASON_ERASED:
		return "Its payload was erased."
	case storedpb.Reason_REASON_UNREADABLE:
		return "Its stored event could not be read."
	case storedpb.Reason_REASON_INTERNAL_ERROR:
		return "Ringback failed with an internal error while it was sending this delivery. Its log has the details."
	default:
		return ""
	}
}
